"""Sensitivities against analytic answers, differences of re-solves and scipy's curve_fit."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from scipy.optimize import curve_fit

from cgbackend_pyomo import derivatives, inverse_reduced_hessian, read_model
from pyomo_models import hs071, one_variable, projection, rosenbrock, solve_optimally, state


@pytest.fixture(params=["ours", "ipopt"])
def solver(request):
    if request.param == "ours":
        return solve_optimally
    request.getfixturevalue("ipopt_executable")
    return lambda model: pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))


def differences(model, of, wrt, step=1e-4):
    columns = []
    for item in wrt:
        centre, ends = item.value, []
        for shift in (step, -step):
            item.value = centre + shift
            solve_optimally(model, options={"tol": 1e-11})
            ends.append(np.array([v.value for v in of]))
        item.value = centre
        columns.append((ends[0] - ends[1]) / (2 * step))
    return np.array(columns).T


def data_everywhere(sense):
    """HS71 with data in the objective, a body, a limit, a bound, and in two idle limits."""
    m = pyo.ConcreteModel()
    m.p = p = pyo.Param(range(5), initialize=dict(enumerate([1, 5, 40, 1, 0])), mutable=True)
    m.q = pyo.Var(initialize=1.0)
    m.q.fix()
    m.x = x = pyo.Var(range(4), bounds=(p[3] ** 2, p[1]), initialize=dict(enumerate([1, 5, 5, 1])))
    cost = p[0] * x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2] + p[4] * pyo.log(x[1])
    m.f = pyo.Objective(expr=cost if sense == pyo.minimize else -cost, sense=sense)
    m.product = pyo.Constraint(expr=(p[1] ** 2 * m.q, x[0] * x[1] * x[2] * x[3], 100 * p[0]))
    m.sphere = pyo.Constraint(expr=p[2] == m.q * x[0] ** 2 + sum(x[i] ** 2 for i in (1, 2, 3)))
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_derivatives_agree_with_differences_of_solves(sense, solver):
    m = data_everywhere(sense)
    solver(m)
    before = state(m)
    found = derivatives(m, of=[m.x], wrt=[m.p, m.q])
    assert state(m) == before
    assert found[0] == pytest.approx([0, 0, 0, 2, 0, 0], abs=1e-12)  # x[0] is on its bound
    assert derivatives(m, m.x, m.q) == pytest.approx(found[:, -1:], abs=1e-12)
    expected = differences(m, list(m.x.values()), [*m.p.values(), m.q])
    assert found == pytest.approx(expected, abs=1e-6)


def tracking(steps):
    m, times = pyo.ConcreteModel(), range(steps)
    m.limit, m.drag = (pyo.Param(initialize=v, mutable=True) for v in (1.5, 0.3))
    m.x = x = pyo.Var(range(steps + 1), initialize=0.0)
    m.u = u = pyo.Var(times, bounds=(-m.limit, m.limit), initialize=0.0)
    x[0].fix(0.0)
    h = 2 / steps
    m.ode = pyo.Constraint(
        times, rule=lambda m, k: x[k + 1] == x[k] + h * (u[k] - m.drag * x[k] ** 3)
    )
    m.f = pyo.Objective(expr=h * sum((x[k + 1] - 1) ** 2 + 0.05 * u[k] ** 2 for k in times))
    return m


def test_a_control_problem_with_many_active_bounds(solver):
    m = tracking(400)
    solver(m)
    of, wrt = [m.u[0], m.u[200], m.x[100], m.x[400]], [m.limit, m.drag, m.x[0]]
    assert derivatives(m, of, wrt) == pytest.approx(differences(m, of, wrt), abs=1e-5)


def test_data_inside_a_long_sum():
    n, m = 3000, pyo.ConcreteModel()
    m.p = pyo.Param(range(n), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(n), initialize=0.0)
    m.f = pyo.Objective(
        expr=sum(v**2 for v in m.x.values()) + sum(m.x[i] - m.p[i] for i in m.x) ** 2
    )
    assert derivatives(m, [m.x[0], m.x[7]], m.p) == pytest.approx(np.full((2, n), 1 / (n + 1)))
    assert derivatives(m, m.x, m.p[3]) == pytest.approx(np.full((n, 1), 1 / (n + 1)))


def test_rows_that_share_a_long_sum():
    n, m = 1500, pyo.ConcreteModel()
    m.p, m.q = (pyo.Param(initialize=v, mutable=True) for v in (2.0, 1.0))
    m.x = pyo.Var(range(n), initialize=1.0)
    m.mean = pyo.Expression(expr=m.q * sum(m.x.values()) / n)
    m.c = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] + m.mean**2 == m.p)
    assert read_model(m).problem.functions.shared_sums() is not None
    assert derivatives(m, m.x[5], [m.p, m.q]) == pytest.approx(np.array([[1 / 3, -2 / 3]]))


def test_fixed_repeated_and_unused_components():
    m = projection()
    m.z, m.unused = pyo.Var(initialize=2.0), pyo.Param(initialize=1.0, mutable=True)
    m.z.fix()
    solve_optimally(m)
    found = derivatives(m, [m.x, m.z, m.x], [m.p, m.z, m.unused, m.p])
    assert found == pytest.approx(np.array([[0.5, 0, 0, 0.5], [0, 1, 0, 0], [0.5, 0, 0, 0.5]]))
    assert derivatives(m, [], [m.p]).shape == (0, 1) and derivatives(m, [m.x], []).shape == (1, 0)


def test_a_square_system_in_small_units():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=1e-14, mutable=True)
    m.h, m.oh = pyo.Var(initialize=1e-7), pyo.Var(initialize=1e-7)
    m.water = pyo.Constraint(expr=m.h * m.oh == m.k)
    m.charge = pyo.Constraint(expr=m.h == m.oh)
    assert derivatives(m, [m.h], [m.k])[0, 0] == pytest.approx(0.5e7)


def test_a_kernel_model():
    b = pmo.block()
    b.p = pmo.parameter(2.0)
    b.x = pmo.variable_list([pmo.variable(value=0.0, ub=b.p), pmo.variable(value=0.0)])
    b.c = pmo.constraint(body=b.x[1] - b.x[0], lb=3 * b.p)
    b.f = pmo.objective(b.x[1] - 2 * b.x[0])
    solve_optimally(b)
    assert derivatives(b, b.x, b.p) == pytest.approx(np.array([[1], [4]]))


def test_redundant_constraints_and_unrelated_flat_directions_do_no_harm():
    m = projection()
    m.again = pyo.Constraint(expr=2 * m.x + 2 * m.y == 2)
    m.a, m.b = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    m.loose = pyo.Constraint(expr=m.a + m.b == m.x)
    solve_optimally(m)
    assert derivatives(m, [m.x], [m.p])[0, 0] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="not unique: 'a'"):
        derivatives(m, [m.x, m.a], [m.p])


def test_a_limit_that_is_just_reached(solver):
    m = pyo.ConcreteModel()
    m.p = pyo.Param([0, 1], initialize=1.0, mutable=True)
    m.x, m.y = pyo.Var(bounds=(1, None), initialize=3.0), pyo.Var(initialize=0.0)
    m.f = pyo.Objective(expr=(m.x - m.p[1]) ** 2 + (m.y - m.p[0]) ** 2)
    solver(m)
    assert derivatives(m, [m.x, m.y], m.p[0]) == pytest.approx(np.array([[0], [1]]))
    with pytest.raises(ValueError, match=r"by 'p\[1\]' does not exist: the bound of 'x'"):
        derivatives(m, [m.x], m.p)
    with pytest.raises(ValueError, match="the bound of 'x' is reached"):
        inverse_reduced_hessian(m, [m.x])


def test_data_that_would_make_the_constraints_conflict():
    m = projection(1.0)
    m.again = pyo.Constraint(expr=m.x + m.y == m.p)
    solve_optimally(m)
    with pytest.raises(ValueError, match="by 'p' does not exist: the active constraints"):
        derivatives(m, [m.x], [m.p])
    m.again.deactivate()
    m.x.bounds = m.p, 1
    with pytest.raises(ValueError, match="two sides of the bound of 'x' are equal"):
        derivatives(m, [m.x], [m.p])


def test_a_flat_minimum_has_no_derivative():
    m = one_variable(lambda x: x**4, initialize=1e-3)
    m.p = pyo.Param(initialize=0.0, mutable=True)
    m.f.expr -= m.p * m.x
    for m.x.value in (1e-3, 1e-20, 0.0):
        with pytest.raises(ValueError, match=r"singular|not unique"):
            derivatives(m, [m.x], [m.p])


def test_curvature_that_jumps_at_the_solution():
    m = one_variable(lambda x: x**2 + x * abs(x) / 2, initialize=0.0)
    with pytest.raises(ValueError, match="not smooth, in 'x'"):
        inverse_reduced_hessian(m, m.x)


@pytest.mark.parametrize("power", [0.5, 1.5])
def test_what_is_infinite_on_an_active_bound_does_not_matter(power):
    m = projection()
    m.c.deactivate()
    m.x.value, m.y.value, m.y.bounds = 3.0, 1e-200, (0, None)
    m.f.expr += m.y + m.y**power
    assert derivatives(m, [m.x, m.y], m.p) == pytest.approx(np.array([[1], [0]]))


def test_points_that_are_no_solution():
    def refusal(model):
        with pytest.raises(ValueError, match="not at a solution") as caught:
            inverse_reduced_hessian(model, model.x)
        return str(caught.value)

    assert "can be improved" in refusal(rosenbrock())
    assert "'sphere' is violated by 12" in refusal(hs071())
    assert "'x' has no value" in refusal(one_variable(lambda x: x**2))
    assert "saddle" in refusal(one_variable(lambda x: -(x**2), initialize=0.0))
    assert "undefined" in refusal(one_variable(pyo.log, initialize=-1.0))
    m = one_variable(lambda x: (x - 1) ** 2, initialize=0.0, bounds=(0, 2))
    assert "moving 'x'" in refusal(m)
    solve_optimally(m := projection())
    m.p = 3.01
    assert "can be improved" in refusal(m)


def test_wrong_components():
    m = projection()
    m.constant, m.spare = pyo.Param([1], initialize=2.0), pyo.Var(initialize=0.0)
    solve_optimally(m)
    other = m.clone()
    for of, wrt, error, text in [
        (m.x, m.constant, ValueError, "mutable=True"),
        (m.x, m.constant[1], TypeError, "mutable=True"),
        (m.x, m.y, ValueError, "'y' is free"),
        (m.p, m.p, TypeError, "'p' is not one"),
        (m.spare, m.p, ValueError, "uses 'spare'"),
        (m.x, other.p, ValueError, "not part of the model"),
        (other.x, m.p, ValueError, "not part of the model"),
    ]:
        with pytest.raises(error, match=text):
            derivatives(m, [of], [wrt])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_covariance_is_curve_fits(sense, solver):
    t = np.linspace(0, 3, 40)
    y = 1 + 2 * t - 0.5 * t**2 + np.random.default_rng(0).normal(scale=0.1, size=t.size)
    m = pyo.ConcreteModel()
    m.a, m.r = pyo.Var(range(3), initialize=0.0), pyo.Var(range(t.size), initialize=0.0)
    m.fit = pyo.Constraint(
        range(t.size), rule=lambda m, i: m.r[i] == y[i] - sum(m.a[k] * t[i] ** k for k in m.a)
    )
    squares = sum(r**2 for r in m.r.values())
    m.f = pyo.Objective(expr=squares if sense == pyo.minimize else -squares, sense=sense)
    solver(m)
    expected = curve_fit(lambda t, a, b, c: a + b * t + c * t**2, t, y)[1]
    variance = pyo.value(squares) / (t.size - 3)
    assert 2 * variance * inverse_reduced_hessian(m, m.a) == pytest.approx(expected, rel=1e-5)


def test_a_variable_on_its_bound_has_no_variance():
    m = projection()
    m.c.deactivate()
    m.x.setub(1)
    solve_optimally(m)
    assert inverse_reduced_hessian(m, [m.x, m.y]) == pytest.approx(np.diag([0, 0.5]))
