"""Line searches and first steps of one's own, and what each search asks of the function."""

import itertools
import math

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import rosen, rosen_der

from cgbackend import OptionError, minimize, register_first_step, register_line_search
from cgbackend._rules import registry
from core.formulas import SEARCHES
from core.problems import HS71, Convex, Spy, solve_rosenbrock, trace

PLAIN = {"preset": "plain"}


@pytest.fixture(autouse=True)
def scratch_registry(monkeypatch):
    monkeypatch.setattr(registry, "_parts", {k: dict(v) for k, v in registry._parts.items()})


def halving(line, delta, rho):
    step = line.first
    while line.value(step) > line.f + delta * step * line.gd:
        step *= rho
    return step


def test_a_copy_of_armijos_search_takes_the_same_steps_for_the_same_price():
    register_line_search("halving", halving, parameters={"delta": 0.3, "rho": 0.9})
    common = {**PLAIN, "max_iter": 30, "first_step": "unit", "delta": "0.01"}
    mine = solve_rosenbrock(options={**common, "line_search": "halving", "rho": 0.5})
    built_in = solve_rosenbrock(options={**common, "line_search": "armijo", "p1": 0.5})
    assert mine.history == built_in.history
    assert mine.njev == built_in.njev < mine.nfev / 3


def test_the_line_is_the_function_along_the_direction():
    seen, problem = [], Convex(5, 10)

    def search(line):
        seen.append((line.f, line.gd, line.gg, line.dd, line.value(0.01), line.slope(0.02)))
        assert [past.f for past in line.past] == [row[0] for row in seen[:-1]]
        return 0.03

    register_line_search("fixed", search)
    _, steps = trace(problem.fun, problem.jac, problem.x0, "prp", line_search="fixed", max_iter=5)
    for row, (x, length, d, _) in zip(seen, steps, strict=True):
        g, near = problem.jac(x), (problem.fun(x + 0.01 * d), problem.jac(x + 0.02 * d) @ d)
        assert row == pytest.approx((problem.fun(x), g @ d, g @ g, d @ d, *near)) and length == 0.03


def test_a_nonmonotone_search_may_go_up():
    def nonmonotone(line):
        step, ceiling = line.first, max([line.f, *(past.f for past in line.past[-10:])])
        while line.value(step) > ceiling + 1e-4 * step * line.gd:
            step /= 2
        return step

    register_line_search("nonmonotone", nonmonotone)
    options = {**PLAIN, "line_search": "nonmonotone", "first_step": "unit", "tol": 1e-5}
    problem = Convex(5, 10)
    result = minimize(problem.fun, problem.x0, jac=problem.jac, options=options)
    assert result.success and np.diff([row.fun for row in result.history]).max() > 0


def test_it_backs_out_of_an_undefined_region_and_works_with_constraints():
    register_line_search("halving", halving, parameters={"delta": 1e-4, "rho": 0.5})
    options = {"line_search": "halving", "first_step": "unit"}
    result = minimize(
        lambda x: 9 * x[0] - math.log(x[0]), [1.0], jac=lambda x: 9 - 1 / x, options=options
    )
    assert result.success and result.x == pytest.approx(1 / 9)
    assert minimize(**HS71, options=options).fun == pytest.approx(17.0140173)


def endless(line):
    step = 1e3
    while line.value(step) > -1:
        step *= 1.1


@pytest.mark.parametrize(
    "search", [lambda line: None, lambda line: -1, lambda line: 1 / 0, endless]
)
def test_a_search_that_finds_nothing_is_no_success(search):
    register_line_search("broken", search)
    assert solve_rosenbrock(options={**PLAIN, "line_search": "broken"}).status == "stalled"


def first_trials(name):
    fun = Spy(rosen)
    result, steps = trace(fun, rosen_der, [-1.2, 1], "hz", **PLAIN, first_step=name, max_iter=8)
    firsts = [fun.points[row.nfev] for row in result.history[:-1]]
    return steps, [norm(p - s.x) / norm(s.direction) for p, s in zip(firsts, steps, strict=True)]


def test_first_steps():
    register_first_step("mine", lambda line, size: size / line.dd**0.5, parameters={"size": 0.25})
    steps, firsts = first_trials("mine")
    assert firsts == pytest.approx([0.25 / norm(step.direction) for step in steps])
    assert first_trials("unit")[1] == pytest.approx([1] * 8)
    for name, size in [
        ("same_length", lambda step: norm(step.direction)),
        ("same_decrease", lambda step: rosen_der(step.x) @ step.direction),
    ]:
        steps, firsts = first_trials(name)
        expected = [a.length * size(a) / size(b) for a, b in itertools.pairwise(steps)]
        assert firsts == pytest.approx([1 / norm(steps[0].direction), *expected])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="built-in line search"):
        register_line_search("wolfe", halving)
    with pytest.raises(ValueError, match="'tol' has the name"):
        register_first_step("mine", lambda line, tol: 1, parameters={"tol": 1})
    register_line_search("mine", lambda line, eta: (1, 2), parameters={"eta": 1})
    with pytest.raises(OptionError, match="hz and mine both have a parameter eta"):
        solve_rosenbrock(method="hz", options={"line_search": "mine"})
    with pytest.raises(TypeError, match="mine must return a step"):
        solve_rosenbrock(options={"line_search": "mine"})
    with pytest.raises(OptionError, match="armijo, mine"):
        solve_rosenbrock(options={"line_search": "mien"})


@pytest.mark.parametrize("kind", SEARCHES)
def test_a_trial_that_is_too_high_costs_no_gradient(kind):
    fun, jac = Spy(rosen), Spy(rosen_der)
    options = {**PLAIN, "line_search": kind, "first_step": "unit", "eps": 0, "max_iter": 15}
    apart = minimize(fun, [-1.2, 1], jac=jac, options=options)
    together = minimize(lambda x: (rosen(x), rosen_der(x)), [-1.2, 1], jac=True, options=options)
    assert apart.history == together.history
    assert len(jac.points) == apart.njev < 0.8 * apart.nfev == 0.8 * len(fun.points)


def test_accelerate_concave_goes_back_to_the_top_of_a_parabola():
    options = {"preset": "paper", "max_iter": 1}
    problem = {"fun": lambda x: -(x @ x), "x0": [1.0], "jac": lambda x: -2 * x, "method": "stcg"}
    assert minimize(**problem, options=options).x == pytest.approx(3)
    assert minimize(**problem, options={**options, "accelerate_concave": True}).x == pytest.approx(
        0
    )
