"""The directions written on vectors, as the papers print them, with nothing from the package."""

import numpy as np
from numpy.linalg import norm


def direction(name, g, g0, d0, s, e0=1.0, **parameters):
    """`s` is the last step, and `e0` is s.y / s.s of the one before."""
    y = g - g0
    w = g - norm(g) / norm(g0) * g0
    e = s @ y / (s @ s)

    def plain(beta):
        return -g + beta * d0

    def D(mu):
        return mu * abs(g @ d0) + norm(g0) ** 2

    def cheng(beta):
        return -(1 + beta * (g @ d0) / norm(g) ** 2) * g + beta * d0

    def ntt_prp(gamma1, gamma2, gamma3):
        below = gamma1 * norm(g0) ** 2 + gamma2 * norm(d0) * norm(y) + gamma3 * norm(d0) * norm(g0)
        return -g + ((g @ y) * d0 - (g @ d0) * y) / below

    def mprp(c1, c2):
        return -g + ((g @ w) * d0 - (g @ d0) * w) / (c1 * norm(w) * norm(d0) + c2 * norm(g0) ** 2)

    def stcg():
        a, b = (s @ s) / (s @ y), (s @ s) / (y @ y)
        m = a - np.sqrt(a**2 - b) if s @ y > 0 else np.nan
        return -m * g - (s @ g) / (s @ y) * s + m * (y @ g) / (y @ y) * y

    def tmprp3(mu, t, with_s=True):
        beta = g @ y / D(mu) - t * norm(y) ** 2 * (g @ d0) / D(mu) ** 2
        return plain(beta) + (g @ d0) / D(mu) * (y - s if with_s else y)

    def vls(u):
        return plain(max(0, -(g @ y) / (g0 @ d0) - u * norm(y) ** 2 * (g @ d0) / (g0 @ d0) ** 2))

    def hz(eta):
        beta = (g @ y - 2 * norm(y) ** 2 * (g @ d0) / (d0 @ y)) / (d0 @ y)
        return plain(max(beta, -1 / (norm(d0) * min(eta, norm(g0)))))

    def ttcg():
        along_s = (g @ y) / (s @ y) - (1 + 2 * norm(y) ** 2 / (s @ y)) * (s @ g) / (s @ y)
        return -g + along_s * s - (s @ g) / (s @ y) * y

    def dk(eta):  # the member of their family with tau = s.y / s.s
        tau, sy = e, s @ y
        beta = g @ y / (d0 @ y) - (tau + y @ y / sy - sy / (s @ s)) * (g @ s) / (d0 @ y)
        return plain(max(beta, eta * (g @ d0) / norm(d0) ** 2))

    def yu(C, E):
        return plain(g @ y / E - C * norm(y) ** 2 * (g @ d0) / E**2)

    return {
        "ntt_prp": ntt_prp,
        "mprp": mprp,
        "stcg": stcg,
        "tmprp1": lambda mu: cheng(g @ y / D(mu)),
        "tmprp1_plus": lambda mu: cheng(max(g @ y / D(mu), 0)),
        "tmprp2": lambda mu: plain(g @ y / D(mu)) - (g @ d0) / D(mu) * y,
        "tmprp3": tmprp3,
        "vls": vls,
        "fr": lambda: plain(norm(g) ** 2 / norm(g0) ** 2),
        "prp": lambda: plain(g @ y / norm(g0) ** 2),
        "prp_plus": lambda: plain(max(g @ y / norm(g0) ** 2, 0)),
        "hs": lambda: plain(g @ y / (d0 @ y)),
        "dy": lambda: plain(norm(g) ** 2 / (d0 @ y)),
        "ls": lambda: plain(-(g @ y) / (g0 @ d0)),
        "cd": lambda: plain(-(norm(g) ** 2) / (g0 @ d0)),
        "wyl": lambda: plain(g @ w / norm(g0) ** 2),
        "hz": hz,
        "ttprp": lambda: plain(g @ y / D(0)) - (g @ d0) / D(0) * y,
        "ctprp": lambda: cheng(g @ y / D(0)),
        "tths": lambda: -g + (g @ y) / (s @ y) * s - (g @ s) / (s @ y) * y,
        "ttcg": ttcg,
        "ytprp": lambda C: yu(C, norm(g0) ** 2),
        "dtprp": lambda mu: plain((norm(g) ** 2 - norm(g) / norm(g0) * abs(g @ g0)) / D(mu)),
        "dsp_cg": lambda C: yu(C, norm(g0) ** 2 / e0) / e,
        "vfr": lambda mu1, mu2, mu3: plain(
            mu1 * norm(g) ** 2 / (mu2 * abs(g @ d0) + mu3 * norm(g0) ** 2)
        ),
        "dl": lambda t: plain(g @ (y - t * s) / (d0 @ y)),
        "dk": dk,
    }[name](**parameters)


#: Every built-in rule. No two constants are equal, so that a swap shows.
PARAMETERS = {
    "ntt_prp": {"gamma1": 2.0, "gamma2": 5.0, "gamma3": 3.0},
    "mprp": {"c1": 0.3, "c2": 0.5},
    "stcg": {},
    "tmprp1": {"mu": 0.25},
    "tmprp1_plus": {"mu": 0.25},
    "tmprp2": {"mu": 0.25},
    "tmprp3": {"mu": 0.25, "t": 2.0},
    "vls": {"u": 0.5},
    **{name: {} for name in ("fr", "prp", "prp_plus", "hs", "dy", "ls", "cd", "wyl")},
    "hz": {"eta": 0.01},
    **{name: {} for name in ("ttprp", "ctprp", "tths", "ttcg")},
    "ytprp": {"C": 0.5},
    "dtprp": {"mu": 1.25},
    "dsp_cg": {"C": 0.5},
    "vfr": {"mu1": 1.5, "mu2": 2.0, "mu3": 3.0},
    "dl": {"t": 0.25},
    "dk": {"eta": 0.5},
}
RULES = list(PARAMETERS)
SEARCHES = ["strong_wolfe", "wolfe", "general_wolfe", "mwwp", "approximate_wolfe", "armijo"]


def meets(search, step, change, q, slope, dd, *, delta, slack=0.0, **constants):
    """Test a search's inequalities, given phi(step) - phi(0), phi'(0), phi'(step) and |d|^2."""
    ceiling, least, most = delta * step * q, -np.inf, np.inf
    if search == "general_wolfe":
        least, most = constants["sigma1"] * q, -constants["sigma2"] * q
    elif search != "armijo":
        least = constants["sigma"] * q
    if search == "strong_wolfe":
        most = -least
    if search == "mwwp":
        ceiling += step * min(-constants["delta1"] * q, delta * step * dd / 2)
        least += min(-constants["delta1"] * q, delta * step * dd)
    return change <= ceiling - slack * step * q and least + slack * q <= slope <= most - slack * q
