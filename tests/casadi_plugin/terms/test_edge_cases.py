"""Undefined branches, singular points, callbacks and misuse, in every back end."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cgbackend_casadi.terms import _layers as _terms_layers
from cgbackend_casadi.terms._builder import Terms
from terms_expressions import Twin, dense, dense_hessian, evaluate_by

NONE = np.empty(0)


@pytest.fixture(autouse=True, params=["layers", "graph"])
def back_end(request, monkeypatch):
    evaluate_by(request.param, monkeypatch)
    with np.errstate(all="ignore"):
        yield


def derivatives(build, x, held=()):
    """The value, gradient and Hessian of build(apply, *inputs), checked as a constraint too."""
    n, x = len(x), np.array(x, float)
    twin = Twin(n + len(held))
    node = twin.apply("identity", build(twin.apply, *twin.inputs))
    functions = twin.compile(node, [node]).bind([*x, *held], range(n))
    gradient = np.empty(n)
    value = functions.objective(x, gradient)
    if np.isfinite(gradient).all() and np.isfinite(value):
        assert_allclose(dense(functions.jacobian(x), (1, n))[0], gradient)
    return (
        value,
        gradient.tolist(),
        dense_hessian(functions.hessian(x, 0.0, np.ones(1)), n).tolist(),
    )


@pytest.mark.parametrize("op, constant", [("exp", None), ("powc", 8.0)])
def test_a_repeated_term_cancels_exactly(op, constant):
    def build(f, x, y):
        return [(1.0, f(op, x, constant=constant)), (1.0, y), (-1.0, f(op, x, constant=constant))]

    assert derivatives(build, [300, 0.5])[:2] == (0.5, [0, 1])


def test_branch_not_taken_does_not_leak():
    def build(f, x):
        return f("if_else", f("lt", 0.0, x), f("sqrt", f("log", x)), f("powc", x, constant=2))

    assert derivatives(build, [-3]) == (9, [-6], [[2]])


def test_condition_is_not_differentiated():
    def build(f, x):
        return f("if_else", f("lt", f("sqrt", x), 1.0), f("exp", x), x)

    assert derivatives(build, [0]) == (1, [1], [[1]])


@pytest.mark.parametrize("exponent", [0.5, 1.5])
def test_power_of_a_clamped_value_is_flat(exponent):
    def build(f, x):
        return f("powc", f("max", x, 0.0), constant=exponent)

    assert derivatives(build, [-1]) == (0, [0], [[0]])


def test_factor_held_at_zero_makes_a_constant():
    def build(f, x, p):
        return [(1.0, f("sqrt", f("mul", p, x))), (2.0, x), (1.0, f("sqrt", p))]

    assert derivatives(build, [3], held=[0]) == (6, [2], [[0]])


@pytest.mark.parametrize(
    ("exponent", "expected"),
    [(0, (1, [0], [[0]])), (1, (0, [1], [[0]])), (2, (0, [0], [[2]])), (2.5, (0, [0], [[0]]))],
)
def test_powers_at_zero(exponent, expected):
    assert derivatives(lambda f, x: f("powc", x, constant=exponent), [0]) == expected
    assert derivatives(lambda f, x, p: f("pow", x, p), [0], held=[exponent]) == expected


def test_variable_exponent_at_base_zero():
    assert derivatives(lambda f, x, y: f("pow", x, y), [0, 3]) == (0, [0, 0], [[0, 0], [0, 0]])


def test_negative_base_with_a_parameter_as_exponent():
    assert derivatives(lambda f, x, p: f("pow", x, p), [-2], held=[3]) == (-8, [12], [[-12]])


def test_true_singularity_is_not_hidden():
    _, gradient, _ = derivatives(lambda f, x: f("sqrt", f("powc", x, constant=2)), [0])
    assert not np.isfinite(gradient[0])
    _, gradient, _ = derivatives(lambda f, x: f("mul", f("sqrt", x), f("sqrt", x)), [0])
    assert not np.isfinite(gradient[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda f, x: f("max", f("log", x), 0.0),
        lambda f, x: f("min", 0.0, f("log", x)),
        lambda f, x: f("powc", f("sqrt", x), constant=2),
        lambda f, x: f("exp", f("log", x)),
    ],
)
def test_undefined_stays_undefined(build):
    assert not np.isfinite(derivatives(build, [-1])[0])


def test_constraints_without_multipliers_and_unused_nodes_do_not_leak():
    twin = Twin(1)
    (x,) = twin.inputs
    twin.apply("exp", twin.apply("log", x))
    objective = [(3.0, x), (0.0, twin.apply("log", x))]
    functions = twin.compile(objective, [twin.apply("sqrt", x)]).bind([0.0], [0])
    point, gradient = np.zeros(1), np.empty(1)
    assert functions.objective(point, gradient) == 0
    assert gradient[0] == 3
    functions.gradient(point, 2.0, np.zeros(1), gradient)
    assert gradient[0] == 6
    functions.gradient(point, 2.0, np.ones(1), gradient)
    assert gradient[0] == np.inf


def test_linear_rows_follow_the_free_inputs():
    twin = Twin(3)
    f, (x, y, p) = twin.apply, twin.inputs
    rows = [
        [(2.0, x), (1.0, y), 4.0],
        f("mul", f("exp", p), f("identity", x)),
        f("div", x, p),
        f("mul", x, y),
        f("div", p, y),
        f("mul", p, f("abs", y)),
        f("if_else", f("lt", y, p), x, 0.0),
        5.0,
    ]
    model = twin.compile(0.0, rows)
    assert_array_equal(model.bind(np.ones(3), [0, 1]).linear_rows(), [1, 1, 1, 0, 0, 0, 0, 1])
    assert model.bind(np.ones(3), [0]).linear_rows().all()


def test_gradient_terms_show_cancellation():
    twin = Twin(1)
    (x,) = twin.inputs
    model = twin.compile([(1e6, twin.apply("exp", x)), (-1e6, x)], [[(-3.0, x)]])
    assert model.bind([0.0], [0]).gradient_terms(np.zeros(1), 1.0, np.array([-2.0])) == 2e6 + 6


def test_bindings_are_independent():
    twin = Twin(2)
    model = twin.compile(twin.apply("mul", *twin.inputs))
    values = np.array([1.0, 2.0])
    first = model.bind(values, [0])
    values[:] = 3.0, 5.0
    bound = first, model.bind(values, [0]), model.bind(values, [1])
    assert [functions.values(np.ones(1))[0] for functions in bound] == [2, 5, 3]
    constant = model.bind(values, [])
    assert constant.objective(NONE, NONE.copy()) == 15
    assert constant.hessian(NONE, 1.0, NONE).triangle.values.size == 0


def test_empty_model():
    terms = Terms()
    functions = terms.compile(terms.forms(1)[0], []).bind([], [])
    assert functions.objective(NONE, NONE.copy()) == 0
    assert functions.jacobian(NONE).values.size == 0
    assert functions.hessian_cost().entries == 0


def external_model(function):
    terms = Terms()
    forms = terms.forms(3)
    terms.add(forms[:2], terms.inputs(2), [1.0, 2.0])
    terms.add(forms[2], terms.external(function, forms[:1], forms[1:2]), 3.0)
    return terms.compile(forms[2], []).bind([0, 0], [0, 1])


def test_external_function():
    functions = external_model(lambda u: (u[0] * math.log(u[1]), [math.log(u[1]), u[0] / u[1]]))
    x, gradient = np.array([2.0, 4.0]), np.empty(2)
    assert functions.objective(x, gradient) == pytest.approx(6 * math.log(8))
    assert_allclose(gradient, [3 * math.log(8), 1.5])
    hessian = dense_hessian(functions.hessian(x, 1.0, NONE), 2)
    assert_allclose(hessian, [[0, 0.75], [0.75, -0.375]], atol=1e-8)
    assert math.isnan(functions.objective(-x, gradient))


def test_faults_in_an_external_function_reach_the_user():
    with pytest.raises(ValueError, match="invalid literal"):
        external_model(lambda _: int("x")).values(np.ones(2))
    with pytest.raises(ValueError, match="gradient of length 1"):
        external_model(lambda _: (1.0, [1.0])).values(np.ones(2))


def test_misuse_is_refused():
    terms = Terms()
    forms = terms.forms(2)
    with pytest.raises(ValueError, match="unknown operation"):
        terms.apply("gamma", forms)
    with pytest.raises(ValueError, match="and a constant"):
        terms.apply("powc", forms)
    for objective, complaint in ((1, "in terms of itself"), (0, "used twice")):
        terms = Terms()
        forms = terms.forms(2)
        terms.add(forms, terms.apply("exp", forms[:1]), 1.0)
        with pytest.raises(ValueError, match=complaint):
            terms.compile(forms[objective], [])


def test_nesting_limit(monkeypatch):
    monkeypatch.setattr(_terms_layers, "MAX_LEVELS", 3)

    def nested(depth):
        twin = Twin(1)
        node = twin.inputs[0]
        for _ in range(depth):
            node = twin.apply("sin", node)
        return twin.compile(node)

    assert nested(3).bind([0.0], [0]).values(np.zeros(1))[0] == 0
    with pytest.raises(ValueError, match="more than 3 operations deep"):
        nested(4)
