import math

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from cgbackend import OptionError, methods, minimize, register_rule, scipy_method
from cgbackend._rules import registry as _registry
from cgbackend._rules.methods import BUILT_IN
from core.formulas import RULES
from core.problems import HS71, Convex, solve_rosenbrock, trace


@pytest.fixture(autouse=True)
def scratch_registry(monkeypatch):
    monkeypatch.setattr(_registry, "_methods", dict(_registry._methods))
    monkeypatch.setattr(_registry, "_hooks", [])


def scaled_prp(p, scale):
    return -1, scale * p.gy / p.g0g0, 0


def test_a_copy_of_a_built_in_rule_takes_the_same_steps():
    register_rule("Mine", scaled_prp, parameters={"scale": 0.5})
    assert methods()[-1] == "Mine"
    plain = {"preset": "paper", "max_iter": 30}
    same = solve_rosenbrock(method="Mine", options={**plain, "scale": "1"})
    assert same.history == solve_rosenbrock(method="prp", options=plain).history
    assert same.history != solve_rosenbrock(method="Mine", options=plain).history


@pytest.mark.parametrize("name", RULES)
def test_under_the_plain_preset_a_copy_ties_with_the_original(name):
    original = BUILT_IN[name]
    register_rule("copy", original.rule, parameters=original.parameters)
    options = {"preset": "plain", "max_iter": 40}
    copy, result = (solve_rosenbrock(method=m, options=options) for m in ("copy", name))
    assert copy.history == result.history and result.preconditioner == "none"
    assert result.steps["restart"] == 1 + result.restarts


def test_it_works_with_constraints_and_from_scipy():
    register_rule("mine", scaled_prp, parameters={"scale": 1})
    assert minimize(**HS71, method="mine").fun == pytest.approx(17.0140173)
    result = scipy.optimize.minimize(rosen, [0, 0], jac=rosen_der, method=scipy_method("mine"))
    assert_allclose(result.x, 1, atol=1e-6)


def test_the_products_are_those_of_the_iterates():
    seen, problem = [], Convex(5, 10)
    register_rule("mine", lambda p: seen.append(p) or (-1, 0.1, -0.05))
    _, steps = trace(problem.fun, problem.jac, problem.x0, "mine", preset="paper", max_iter=6)
    assert len(seen) == 5
    curvature = 1.0
    for p, (x0, length, d, x), following in zip(seen, steps, steps[1:], strict=False):
        g, g0 = problem.jac(x), problem.jac(x0)
        y = g - g0
        products = [g @ g, g @ y, y @ y, g @ d, d @ y, d @ d, g0 @ g0, g0 @ d, length, curvature]
        assert_allclose([*p, p.gg0], [*products, g @ g0], rtol=1e-7, atol=1e-12)
        assert (p.f, p.f0) == (problem.fun(x), problem.fun(x0))
        assert p._replace(gg=0).f0 == p.f0
        assert_allclose(following.direction, -g + 0.1 * d - 0.05 * y, atol=1e-10)
        curvature = d @ y / (length * d @ d)


@pytest.mark.parametrize(
    "rule",
    [
        lambda p: (1, 0, 0),
        lambda p: (0, 0, 0),
        lambda p: (-1, math.nan, 0),
        lambda p: (-1, math.inf, 0),
        lambda p: (-1, 1 / 0, 0),
        lambda p: (-1, math.sqrt(-p.gg), 0),
    ],
)
def test_an_undefined_or_uphill_rule_restarts_and_is_counted(rule):
    register_rule("broken", rule)
    problem = Convex(5, 10)
    result, steps = trace(problem.fun, problem.jac, problem.x0, "broken", preset="paper", tol=1e-4)
    assert result.success and result.restarts == result.nit - 1
    assert all(np.allclose(step.direction, -problem.jac(step.x)) for step in steps)


def test_a_fault_in_the_rule_reaches_the_user():
    register_rule("typo", lambda p: p.gz)
    with pytest.raises(AttributeError, match="gz"):
        solve_rosenbrock(method="typo")
    register_rule("beta_only", lambda p: p.gy / p.g0g0)
    with pytest.raises(TypeError, match=r"beta_only must return \(a, b, c\)"):
        solve_rosenbrock(method="beta_only")


def test_registering_again_replaces_the_rule():
    register_rule("mine", scaled_prp, parameters={"scale": 1})
    register_rule("mine", lambda p: (-1, 0, 0))
    assert methods().count("mine") == 1
    with pytest.raises(OptionError, match="scale"):
        solve_rosenbrock(method="mine", options={"scale": 1})


@pytest.mark.parametrize(
    ("name", "rule", "parameters", "error", "cause"),
    [
        ("prp", scaled_prp, {"scale": 1}, ValueError, "built-in"),
        ("my rule", scaled_prp, {"scale": 1}, ValueError, "identifier"),
        ("mine", lambda p, tol: 0, {"tol": 1}, ValueError, "'tol' has the name of a solver option"),
        ("mine", scaled_prp, {}, TypeError, "scale"),
        ("mine", 3, {}, TypeError, "callable"),
    ],
)
def test_a_refused_rule_is_not_added(name, rule, parameters, error, cause):
    before = methods()
    with pytest.raises(error, match=cause):
        register_rule(name, rule, parameters=parameters)
    assert methods() == before


@pytest.mark.parametrize("options", [{"preconditioner": "none"}, {"preset": "paper"}])
def test_without_a_factor_a_constrained_solve_calls_the_rule(options):
    register_rule("broken", lambda products: [][0])
    with pytest.raises(IndexError):
        minimize(**HS71, method="broken", options=options)
