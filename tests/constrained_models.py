"""Constrained models as CasADi graphs, and a solve that keeps its log."""

import contextlib
import io
from types import SimpleNamespace

import casadi as ca
import numpy as np

from cgbackend_casadi import nlpsol

INF = np.inf


def solver_for(x, f, g, p=None, method="ntt_prp", **options):
    problem = {"x": x, "f": f, "g": ca.vertcat(*g) if isinstance(g, list) else g}
    problem |= {} if p is None else {"p": p}
    return nlpsol("S", method, problem, {"print_time": False, method: {"print_level": 5} | options})


def call(solver, **inputs):
    """The rows are equations, unless the inputs say otherwise."""
    with contextlib.redirect_stdout(io.StringIO()) as log:
        answer = solver(**{"lbg": 0, "ubg": 0} | inputs)
    stats = solver.stats()
    return SimpleNamespace(
        **{name: answer[name].full().ravel() for name in ("x", "g", "lam_g", "lam_x")},
        f=float(answer["f"]),
        log=log.getvalue(),
        stats=stats,
        status=stats["cgbackend_status"],
        success=stats["success"],
        nit=stats["iter_count"],
        steps=stats["steps"],
    )


def solve(x, f, g, options=None, **inputs):
    return call(solver_for(x, f, g, **options or {}), **inputs)


def solve_opti(opti, **options):
    start = np.ravel(opti.debug.value(opti.x, opti.initial()))
    x = ca.SX.sym("x", opti.nx)
    f, g = ca.Function("model", [opti.x], [opti.f, opti.g]).expand()(x)
    return solve(x, f, g, options, x0=start, lbg=ca.evalf(opti.lbg), ubg=ca.evalf(opti.ubg))


def hs71():
    x = ca.SX.sym("x", 4)
    model = x, x[0] * x[3] * ca.sum1(x[:3]) + x[2], [x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)]
    return model, {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [INF, 40]}


def flash(duty):
    """Benzene and toluene, with smoothed phase boundaries."""
    data = [(0.2, 9.2806, 2788.51, -52.36, 33900.0), (0.8, 9.3935, 3096.52, -53.67, 38000.0)]
    x = ca.SX.sym("x", 9)
    out, phase, bubble, dew, raised = ca.vertsplit(x[:5])
    liquid, gas, feed = x[5:7], x[7:], ca.DM([row[0] for row in data])

    def vapour(t):
        return ca.vertcat(*(1e5 * ca.exp(a - b / (t + c)) for _, a, b, c, _ in data))

    rows = [
        ca.dot(feed, vapour(bubble)) - 3.5e5,
        3.5e5 * ca.sum1(feed / vapour(dew)) - 1,
        2 * raised - out - bubble - ca.sqrt((out - bubble) ** 2 + 1e-4),
        2 * phase - raised - dew + ca.sqrt((raised - dew) ** 2 + 25e-8),
        liquid + gas - feed,
        gas / ca.sum1(gas) * 3.5e5 - liquid / ca.sum1(liquid) * vapour(phase),
        ca.sum1(x[5:]) * 150 * (out - 300) + ca.dot(gas, ca.DM([row[4] for row in data])) - duty,
    ]
    limits = {"lbx": [250] * 5 + [1e-12] * 4, "ubx": 1000}
    return (x, 0, rows), {"x0": [300] * 5 + [0.5] * 4, **limits}


def heated_cube(k):
    """Steer a temperature on a k x k x k mesh towards 1, at a cost in the heating."""
    line = ca.DM(np.diag([2.0] * k) - np.eye(k, k=1) - np.eye(k, k=-1))
    line, one = ca.sparsify(line), ca.DM.eye(k)
    square = ca.kron(line, one) + ca.kron(one, line)
    laplacian = (ca.kron(square, one) + ca.kron(ca.DM.eye(k * k), line)) * (k + 1) ** 2
    x = ca.MX.sym("x", 2 * k**3)
    y, u = x[: k**3], x[k**3 :]
    return x, ca.sumsqr(y - 1) + 1e-3 * ca.sumsqr(u), laplacian @ y - u
