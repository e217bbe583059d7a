"""scipy's conventions, and input as people really write it."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

from cgbackend import OptionError, Status, minimize, scipy_method
from core.problems import HS71, Spy, bowl, bowl_gradient, solve_rosenbrock


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


VECTORS = {
    "list": list,
    "tuple": tuple,
    "objects": lambda v: [Fraction(float(v[0])), Decimal(float(v[1]))],
    "column": lambda v: np.reshape(v, (-1, 1)),
    "row": lambda v: np.reshape(v, (1, -1)),
    "read-only": read_only,
    "strided": lambda v: np.repeat(np.array(v[::-1], dtype=float), 2)[::-2],
    "big-endian": lambda v: np.array(v, dtype=">f8"),
    "masked": np.ma.array,
}
NARROW = {"float32": np.float32, "int8": np.int8}


@pytest.mark.parametrize("form", VECTORS | NARROW)
def test_forms_of_the_start(form):
    fun = Spy(rosen)
    result = minimize(fun, (VECTORS | NARROW)[form]([-1, 2]), jac=rosen_der)
    assert result.history == minimize(rosen, [-1.0, 2.0], jac=rosen_der).history
    assert {(x.dtype, x.shape) for x in [result.x, *fun.points]} == {(np.dtype(float), (2,))}


@pytest.mark.parametrize("form", VECTORS)
def test_forms_of_the_gradient(form):
    result = solve_rosenbrock(jac=lambda x: VECTORS[form](rosen_der(x)))
    assert result.history == solve_rosenbrock().history


@pytest.mark.parametrize("form", [np.array, np.atleast_2d, lambda v: [v], Fraction, np.longdouble])
def test_forms_of_the_value(form):
    result = minimize(lambda x: form(rosen(x)), [-1.2, 1], jac=rosen_der)
    assert type(result.fun) is float and result.history == solve_rosenbrock().history


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (2, None)],
        ((-np.inf, 0.5), [2, np.inf]),
        [(-1e20, np.float32(0.5)), (np.int64(2), 1e20)],
        [(None, np.array([0.5])), (np.array([2]), None)],
        read_only([[-np.inf, 0.5], [2, np.inf]]),
        Bounds([-np.inf, 2], [0.5, np.inf], keep_feasible=True),
        Bounds([None, 2], [0.5, None]),
        {"a": (None, 0.5), "b": (2, None)}.values(),
    ],
)
def test_forms_of_the_bounds(bounds):
    assert list(minimize(bowl, [0, 0], jac=bowl_gradient, bounds=bounds).x) == [0.5, 2]


def test_scalar_bounds_hold_for_every_variable():
    assert list(minimize(bowl, [0, 0, 0], bounds=Bounds(2, 3)).x) == [2, 2, 2]


def test_1e20_is_no_bound():
    assert minimize(np.sum, [0.0], jac=np.ones_like, bounds=[(-1e20, 0)]).status == "unbounded"


def test_one_variable_and_none():
    result = minimize(bowl, 3)
    assert result.x.shape == (1,) and result.x[0] == pytest.approx(1)
    result = minimize(lambda x: 7, [], bounds=[])
    assert (result.status, result.fun, result.x.shape, result.nit) == ("converged", 7, (0,), 0)
    broken = {"type": "eq", "fun": lambda x: 1}
    assert minimize(lambda x: 7, [], constraints=broken).status == "infeasible"


@pytest.mark.parametrize("args", [([2, 3],), [2, 3], np.array([2, 3])])
def test_args_that_are_no_tuple_are_one_argument(args):
    result = minimize(
        lambda x, a: np.sum((x - a) ** 2),
        [0, 0],
        args,
        jac=lambda x, a: 2 * (x - a),
        hess=lambda x, a: 2 * np.eye(len(a)),
        options={"preconditioner": "hessian"},
    )
    assert_allclose(result.x, [2, 3])


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_ways_to_ask_for_differences(jac):
    result = minimize(bowl, [0, 3], jac=jac, hess=scipy.optimize.BFGS())
    assert result.success
    assert_allclose(result.x, 1)


@pytest.mark.parametrize("method", [None, "NTT_PRP", "Ntt_Prp"])
def test_the_method_may_be_none_or_in_any_case(method):
    assert solve_rosenbrock(method=method).history == solve_rosenbrock().history


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: None}, TypeError, "What fun returns must be real numbers"),
        ({"fun": lambda x: "1.0"}, TypeError, "What fun returns must be real numbers"),
        ({"fun": lambda x: x}, ValueError, "fun must return 1 value"),
        ({"fun": lambda x: (1.0, x)}, ValueError, "pass jac=True"),
        ({"x0": [[1, 2], [3, 4]]}, ValueError, r"x0 must be a vector, but has shape \(2, 2\)"),
        ({"x0": [1j, 0]}, TypeError, "x0 must be real"),
        ({"x0": ["1", "2"]}, TypeError, "x0 must be real"),
        ({"x0": None}, TypeError, "x0 must be real"),
        ({"jac": True}, ValueError, "must return the value and the gradient"),
        ({"jac": "4-point"}, ValueError, "jac.* must be a callable"),
        ({"jac": lambda x: [1, 2, 3]}, ValueError, "jac must return 2 value"),
        ({"hess": np.eye(2)}, ValueError, "hess must be a callable"),
        (
            {"hess": lambda x: np.eye(3), "options": {"preconditioner": "hessian"}},
            ValueError,
            r"hess must return shape \(2, 2\)",
        ),
        ({"bounds": [(0, 1)] * 3}, ValueError, "3 entries, but 2 are needed"),
        ({"bounds": (0, 1)}, ValueError, r"one \(low, high\) pair"),
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"x\[1\] exceeds"),
        ({"bounds": [(0, np.nan)] * 2}, ValueError, "NaN"),
        ({"constraints": bowl}, TypeError, r"constraints\[0\] must be a dict"),
        ({"constraints": {"type": "le", "fun": bowl}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint([1, 2, 3], 0)}, ValueError, "3 columns"),
        ({"constraints": NonlinearConstraint(bowl, [0, 0], 1)}, ValueError, "2 entries, but 1"),
        (
            {"constraints": NonlinearConstraint(lambda x: [*x, 1], 0, 1, lambda x: np.eye(2, 3))},
            ValueError,
            r"jac must return shape \(3, 2\)",
        ),
        ({"hessp": np.eye(2)}, TypeError, "hessp must be callable"),
        (
            {"hessp": lambda x, p: p[:1], "options": {"preconditioner": "hessian"}},
            ValueError,
            "hessp must return 2 value",
        ),
        ({"kwargs": [1]}, TypeError, "kwargs must be a dict"),
        (
            {"constraints": {"type": "eq", "fun": bowl, "kwargs": {1: 2}}},
            TypeError,
            r"constraints\[0\]'s kwargs must be a dict",
        ),
        (
            {"constraints": {"type": "eq", "fun": bowl, "jac": True}},
            ValueError,
            "must return its values and their Jacobian",
        ),
        ({"constraints": {"type": "eq", "fun": bowl, "hess": 1}}, ValueError, "hess must be a"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"options": [("tol", 1)]}, TypeError, "options must be a dict"),
        ({"options": {"multipliers": [1]}}, ValueError, "multipliers must have 0 entries"),
        ({"method": "ntt-prp"}, OptionError, "Did you mean 'ntt_prp'"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        minimize(**{"fun": bowl, "x0": [0, 0], **arguments})


@pytest.mark.parametrize("entry", [np.nan, np.inf, None])
def test_a_start_that_is_not_finite_is_never_evaluated(entry):
    fun = Spy(bowl)
    result = minimize(fun, [0, entry], constraints=NonlinearConstraint(fun, 0, 1))
    assert result.status == "invalid_start" and "x[1]" in result.message
    assert not fun.points


def test_a_result_without_a_step_prints():
    assert "steps: {}" in repr(minimize(bowl, [1.0], jac=bowl_gradient))


def test_the_result():
    result = solve_rosenbrock()
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.status is Status.CONVERGED and result.success is True
    assert result.fun == rosen(result.x)
    assert_array_equal(result.jac, rosen_der(result.x))
    assert result.residuals == (np.abs(result.jac).max(), 0, 0)
    assert [record.nit for record in result.history] == list(range(result.nit + 1))
    assert (result.history[0].fun, result.history[-1].fun) == (rosen([-1.2, 1]), result.fun)
    assert len(repr(result)) < 1000
    assert [status for status in Status if status.success] == ["converged", "acceptable"]


@pytest.mark.parametrize("problem", [HS71, {"fun": rosen, "x0": [-1.2, 1]}])
def test_the_three_forms_of_callback_see_each_iteration_once(problem):
    points, results, pairs = [], [], []

    def by_name(intermediate_result):
        results.append(intermediate_result)

    result = minimize(**problem, callback=points.append)
    minimize(**problem, callback=by_name)
    minimize(**problem, callback=lambda x, state: pairs.append((x, state.nit)))
    assert [nit for _, nit in pairs] == [r.nit for r in results] == list(range(1, result.nit + 1))
    assert_array_equal(points, [r.x for r in results])
    assert_array_equal(points, [x for x, _ in pairs])
    assert_array_equal(points[-1], result.x)
    assert_allclose([r.fun for r in results], [problem["fun"](x) for x in points], 1e-4, 1e-12)


@pytest.mark.parametrize("raises", [False, True])
def test_the_callback_stops_the_solve(raises):
    points = []

    def callback(x):
        points.append(x)
        if raises and len(points) == 3:
            raise StopIteration
        return len(points) == 3

    result = solve_rosenbrock(callback=callback)
    assert (result.status, result.success, result.nit) == ("stopped", False, 3)
    assert_array_equal(result.x, points[-1])


def test_only_true_stops_the_solve():
    assert solve_rosenbrock(callback=lambda x: x).success
    assert solve_rosenbrock(callback=len).success


def test_scipy_passes_every_argument_through():
    points = []
    arguments = {**HS71, "tol": 1e-5, "options": {"maxiter": 500, "line_search": "wolfe"}}
    result = scipy.optimize.minimize(**arguments, method=scipy_method("hz"), callback=points.append)
    assert result.success and len(points) == result.nit
    assert result.history == minimize(**arguments, method="hz").history


def test_scipy_with_jac_true_counts_real_calls():
    fun = Spy(lambda x, shift: (rosen(x - shift), rosen_der(x - shift)))
    result = scipy.optimize.minimize(fun, [0, 0], (1,), scipy_method(), jac=True)
    assert_allclose(result.x, 2, atol=1e-6)
    assert len(fun.points) <= result.nfev  # scipy itself caches a repeated point


def test_scipy_method_refuses_a_wrong_name_at_once():
    with pytest.raises(OptionError, match="Did you mean 'vls'"):
        scipy_method("vsl")


def test_as_the_local_solver_of_basinhopping():
    result = scipy.optimize.basinhopping(
        rosen, [0, 0], niter=2, minimizer_kwargs={"method": scipy_method(), "jac": rosen_der}
    )
    assert result.minimization_failures == 0
    assert_allclose(result.x, 1, atol=1e-6)
