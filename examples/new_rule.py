"""From a new formula to a paper's table and figure: python new_rule.py [PROBLEM ...]"""

import sys

import cgbackend
from cgbackend_bench import benchmark


def secant_dl(p, t):
    """Dai and Liao's beta, with y + max(theta, 0) s / |s|^2 for y: a modified secant equation."""
    theta = 2 * (p.f0 - p.f) + p.step * (p.gd + p.g0d)
    shift = max(theta, 0) / (p.step * p.dd)
    beta = (p.gy + shift * p.gd - t * p.step * p.gd) / (p.dy + shift * p.dd)
    return -1, max(beta, 0), 0  # d = -g + beta d0 + 0 y


cgbackend.register_rule("secant_dl", secant_dl, parameters={"t": 0.1})

summary = benchmark(
    problems=sys.argv[1:] or ["andrei"],
    solvers=["secant_dl", "dk", "hz"],
    labels=["New", "Dai-Kou", "Hager-Zhang"],
    baseline="hz",
    options={"preset": "plain", "max_iter": 2000},  # the same settings for every rule
    out="paper",  # gets table.tex, table.md, profile-*.pdf and results.csv
)
print(summary)
