"""A fit to tiny data, started at 1, is judged on the scale of its solution."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint

import cgbackend_pyomo  # noqa: F401
from cgbackend import minimize
from cgbackend._constrained import solver
from cgbackend._constrained.evidence import far_start
from cgbackend._constrained.outcome import End, EngineOutcome
from constrained_models import INF, solve

TIMES = np.linspace(0, 4, 9)
DECAY = np.exp(-0.4 * TIMES)
AGAIN = "Solving again"
size, rate, other = ca.vertsplit(V := ca.SX.sym("v", 3))
#: One more variable for each time.
EACH = ca.SX.sym("each", len(TIMES))


def starts(n, count=5):
    return np.random.default_rng(0).uniform(0.5, 2, (count, n))


def misfit(amplitude):
    return ca.sumsqr(size * ca.exp(-rate * TIMES) - amplitude * DECAY)


def assert_fitted(result, *expected):
    assert result.success
    assert result.x[: len(expected)] == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.fixture
def no_own_scale(monkeypatch):
    monkeypatch.setattr(far_start, "OwnScale", lambda *_: pytest.fail("scaled again"))


@pytest.mark.parametrize("amplitude", [1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize(
    ("row", "lower", "upper"),
    [(rate * other, 1, 1), (rate + other, 1, 1), (ca.sumsqr(V), -INF, 100)],
    ids=["product", "sum", "ball"],
)
def test_the_rate_of_a_tiny_decay(amplitude, row, lower, upper):
    for start in starts(3, 4):
        result = solve(V, misfit(amplitude), row, x0=start, lbg=lower, ubg=upper)
        assert_fitted(result, amplitude, 0.4)


def test_a_rate_that_a_row_holds_back():
    best = np.exp(-0.3 * TIMES)
    for start in starts(3):
        row = rate**2 + (other - 1) ** 2
        result = solve(V, misfit(1e-9), row, x0=start, lbg=-INF, ubg=0.09)
        assert_fitted(result, 1e-9 * best @ DECAY / (best @ best), 0.3)


def test_without_a_factor():
    for start in starts(3):
        result = solve(V, misfit(1e-8), rate + other - 1, {"preconditioner": "none"}, x0=start)
        assert_fitted(result, 1e-8, 0.4)


def test_an_amplitude_that_only_the_rows_hold():
    f, rows = ca.sumsqr(EACH - 1e-8 * DECAY), EACH - size * ca.exp(-rate * TIMES)
    start = np.append([1, 2], 0 * TIMES)
    result = solve(ca.vertcat(size, rate, EACH), f, rows, {"preconditioner": "none"}, x0=start)
    assert_fitted(result, 1e-8, 0.4)


def test_a_lower_point_leaves_no_success_though_it_is_no_solution_either(monkeypatch):
    monkeypatch.setattr(solver, "CONSTANTS", solver.SolverConstants(last_steps=2))
    options = {"preconditioner": "none"}
    result = solve(V, misfit(1e-8), ca.sumsqr(V), options, x0=[1, 2, 1], lbg=-INF, ubg=100)
    assert result.status == "stalled" and AGAIN in result.log


def test_the_users_own_factor_does_not_hide_a_far_start():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: 1, 1: 1.5, 2: 1})
    errors = (m.x[0] * pyo.exp(-m.x[1] * t) - 1e-9 * y for t, y in zip(TIMES, DECAY, strict=True))
    m.f = pyo.Objective(expr=sum(error**2 for error in errors))
    m.row = pyo.Constraint(expr=m.x[1] * m.x[2] == 1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[0]] = 1e9
    results = pyo.SolverFactory("ntt_prp").solve(m, options={"nlp_scaling_method": "user-scaling"})
    assert pyo.check_optimal_termination(results) and m.x[1].value == pytest.approx(0.4)


def test_with_a_hessian_by_differences():
    def fun(x):
        decay = np.exp(-x[1] * TIMES)
        errors = x[0] * decay - 1e-12 * DECAY
        return errors @ errors, 2 * np.array([errors @ decay, -x[0] * errors @ (TIMES * decay), 0])

    for start in starts(3):
        result = minimize(fun, start, jac=True, constraints=LinearConstraint([0, 1, 1], 1, 1))
        assert_fitted(result, 1e-12, 0.4)
        assert result.nit < 100


def test_data_that_only_the_rows_hold():
    rows = EACH - size * ca.exp(-rate * TIMES) + 1e-9 * DECAY
    for start in starts(2 + len(TIMES)):
        assert_fitted(
            solve(ca.vertcat(size, rate, EACH), ca.sumsqr(EACH), rows, x0=start), 1e-9, 0.4
        )


def test_a_state_that_rests_on_its_bound_is_tiny_too():
    f, rows = ca.sumsqr(EACH - 1e-10 * TIMES / (0.8 + TIMES)), EACH * (rate + TIMES) - size * TIMES
    for start in starts(2 + len(TIMES)):
        assert_fitted(solve(ca.vertcat(size, rate, EACH), f, rows, x0=start, lbx=0), 1e-10, 0.8)


def test_rates_that_the_barrier_has_pushed_onto_a_plateau_start_again():
    second = ca.SX.sym("second")
    model = size * ca.exp(-rate * TIMES) + second * ca.exp(-other * TIMES)
    f = ca.sumsqr(model - 1e-8 * (DECAY + 2 * np.exp(-2.5 * TIMES)))
    result = solve(ca.vertcat(V, second), f, other - rate, x0=[1, 1, 2, 1], lbx=0, lbg=1, ubg=INF)
    assert_fitted(result, 1e-8, 0.4, 2.5, 2e-8)


def test_the_first_solution_goes_on_where_the_start_leads_to_a_higher_minimum():
    times = np.linspace(0, 4, 30)
    f = ca.sumsqr(size * ca.cos(rate * times) - 1e-9 * np.cos(2 * times))
    limits = {"lbx": [-INF, 0, -INF], "ubx": [INF, 4.4, INF]}  # their middle is near 2
    result = solve(V, f, rate + other - 1, x0=[1, 4.2, 1], **limits)
    assert_fitted(result, 1e-9, 2)
    assert "again from the first solution" in result.log


@pytest.mark.parametrize(
    "f",
    [size**4, (size**2 + 1e-5) ** 2 + (size - 1e-5) ** 2 + (rate - 2) ** 2, 1e-9 + size**4],
    ids=["alone", "beside an ordinary term", "beside a constant"],
)
@pytest.mark.usefixtures("no_own_scale")
def test_a_variable_that_merely_ends_near_0_sets_no_scale(f):
    result = solve(V, f, rate * other - 1, x0=1)
    assert result.success and abs(result.x[0]) < 1e-3


@pytest.mark.usefixtures("no_own_scale")
def test_a_tiny_row_beside_an_ordinary_objective_sets_no_scale():
    result = solve(V, size**2 + (rate - 2) ** 2, [size * other - 1e-5, rate * other - 1], x0=1)
    assert_fitted(result, 2e-5, 2)


def regulator(first, **inputs):
    """Steer an unstable state from `first` to 0."""
    controls = ca.SX.sym("controls", len(TIMES) - 1)
    rows = [EACH[0] - first, EACH[1:] - EACH[:-1] - ca.sin(EACH[:-1]) - controls]
    x = ca.vertcat(EACH, controls)
    return solve(x, ca.sumsqr(x), rows, lbx=-2, ubx=2, **inputs)


def test_a_solution_that_holds_on_its_own_scale_takes_no_more_steps():
    result = regulator(1e-6, x0=0.3)
    assert_fitted(result, 1e-6)
    assert AGAIN not in result.log


def test_a_start_of_the_right_size_is_not_probed(monkeypatch):
    start = regulator(2e-6).x
    monkeypatch.setattr(far_start, "_probe", lambda *_: pytest.fail("probed"))
    assert_fitted(regulator(1e-6, x0=start), 1e-6)


def test_a_point_that_is_lower_by_missing_tiny_rows_gives_way():
    result = solve(V, ca.sumsqr(V) + 1e-20, [size + rate - 2e-10, size - other])
    assert_fitted(result, 2e-10 / 3, 4e-10 / 3)


@pytest.mark.usefixtures("no_own_scale")
@pytest.mark.parametrize(("in_f", "in_row"), [(np.pi, 0), (0, np.pi)])
def test_rounding_is_not_taken_for_data(in_f, in_row):
    f = size**2 + rate**2 + ca.sin(in_f + other) ** 2
    assert solve(V, f, size + ca.sin(in_row + rate) + other**2, x0=0.3).success


@pytest.fixture
def judged(monkeypatch):
    """Solve a tiny projection, and return its scaled problems and a way to evaluate points."""
    seen = []
    monkeypatch.setattr(solver, "find_own_scale", lambda forms, *_: seen.append(forms))
    rows = [size + rate, size - other]
    solve(V, size**2 + rate**2, rows, x0=1, lbg=[2e-9, 0], ubg=[INF, 0])
    with np.errstate(all="ignore"):  # as within a solve
        yield seen[0], lambda *x: seen[0].tracker.visit(1e-9 * np.array(x, float))


def test_only_a_solution_to_the_tiny_rows_is_confirmed(judged):
    forms, at = judged
    own = far_start.find_own_scale(forms, np.ones(3), at(1, 1, 1))

    def confirms(*x):  # with the multiplier that makes x stationary
        return own.confirms(EngineOutcome(End.CONVERGED, at(*x), np.array([-2e-9 * x[0], 0])))

    assert confirms(1, 1, 1) and not confirms(1, 1, 2) and not confirms(2, 2, 2)


def test_a_point_counts_as_lower_only_if_the_tiny_rows_hold(judged):
    forms, at = judged
    best, higher, outside = at(1, 1, 1), at(2, 2, 2), at(0.5, 0.5, 0.5)
    beside_higher = far_start.find_own_scale(forms, np.ones(3), higher)
    assert beside_higher.is_clearly_lower(best) and beside_higher.is_as_good(best)
    assert not (beside_higher.is_clearly_lower(outside) or beside_higher.is_as_good(outside))
    assert far_start.find_own_scale(forms, np.ones(3), outside).is_as_good(best)


def test_no_size_is_below_the_rounding_of_the_start(judged):
    forms, at = judged
    own = far_start.find_own_scale(forms, np.ones(3), at(1e-25, 2, 1e-25))
    assert own.form.scaling.sizes.min() > 1e-16


def test_an_error_at_a_probe_does_not_lose_the_solution():
    def fun(x):
        if not 280 <= x[0] <= 320:
            raise ValueError("outside the table")
        return np.log(x[0] / 303) ** 2 * 1e4 + x[1] ** 2

    result = minimize(fun, [301, 0.5, 0.5], constraints=LinearConstraint([0, 1, 1], 1, 1))
    assert result.success and result.x == pytest.approx([303, 0, 1], abs=1e-5)


def test_a_fall_without_end_that_only_the_tiny_scale_shows():
    result = solve(V, misfit(1e-9) - 1e-18 * other, rate**2, x0=1, lbg=-INF, ubg=4)
    assert result.status == "unbounded" and AGAIN in result.log


@pytest.mark.parametrize(
    ("options", "inputs"),
    [({}, {"lam_g0": 0.1}), ({"preset": "paper", "himmelblau": False}, {})],
    ids=["given multipliers", "a paper's own stop"],
)
@pytest.mark.usefixtures("no_own_scale")
def test_where_the_first_solution_is_taken_as_it_is(options, inputs):
    assert solve(V, misfit(1e-9), rate * other - 1, options, x0=[1, 1.5, 1], **inputs).success


def test_no_limit_on_the_steps_passes_off_the_first_point_as_a_solution():
    settings = {"x0": [1, 1.5, 1], "lbg": 1, "ubg": 1}
    whole = solve(V, misfit(1e-9), rate * other, **settings)
    assert whole.success and AGAIN in whole.log
    for steps in range(1, whole.nit + 1):
        cut = solve(V, misfit(1e-9), rate * other, {"max_iter": steps}, **settings)
        assert cut.status == "iteration_limit" or cut.x[1] == pytest.approx(0.4, rel=1e-3)
