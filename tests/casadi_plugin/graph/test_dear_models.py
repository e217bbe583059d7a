"""With few variables and a dear model, `auto` takes the Hessian from the first step."""

import casadi
import numpy as np
import pytest

from cgbackend_casadi import nlpsol


def fit_a_spring(intervals):
    """Return the statistics of a fit of four parameters, with Gauss-Newton's Hessian."""
    state, u, p = casadi.SX.sym("state", 2), casadi.SX.sym("u"), casadi.SX.sym("p", 4)
    z = state
    for _ in range(20):
        v = z[1] + 0.02 * (u - p[1] * z[1] - p[2] * z[0] - p[3] * z[0] ** 3) / p[0]
        z = casadi.vertcat(z[0] + 0.02 * v, v)
    simulate = casadi.Function("step", [state, u, p], [z]).mapaccum(intervals)
    push, truth = np.random.default_rng(0).random(intervals), [1.1, 0.2, 1, 2]
    t, weight = casadi.MX.sym("t", 4), casadi.MX.sym("weight")
    error = (simulate([0, 0], push, t) - simulate([0, 0], push, truth))[0, :].T
    jacobian = casadi.jacobian(error, t)
    inputs = [t, casadi.MX.sym("p", 0), weight, casadi.MX.sym("y", 0)]
    hessian = casadi.Function("H", inputs, [weight * casadi.triu(jacobian.T @ jacobian)])
    options = {"print_time": False, "ntt_prp": {"print_level": 0}, "hess_lag": hessian}
    solver = nlpsol("S", "ntt_prp", {"x": t, "f": casadi.sumsqr(error) / 2}, options)
    assert solver(x0=[1, 0.25, 1, 2.2])["x"].full().ravel() == pytest.approx(truth, rel=1e-4)
    return solver.stats()


def test_a_supplied_hessian_halves_the_gradients():
    assert fit_a_spring(300)["n_call_nlp_grad_f"] <= 12  # 23 without it
