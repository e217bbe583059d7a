"""How a solve treats its caller: arrays, counts, budgets, faults, global state and memory."""

import gc
import itertools
import logging
import pickle
import sys
import tracemalloc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
)

from cgbackend import OptionError, minimize, scipy_method
from core.problems import HS71, Quadratic, Spy, bowl, bowl_gradient, solve_rosenbrock

VALLEY = {"fun": rosen, "x0": [-1.2, 1.0], "jac": rosen_der}
_QUADRATIC = Quadratic(6, 100)
PROBLEMS = {
    "valley": VALLEY,
    "quadratic": {"fun": _QUADRATIC.fun, "x0": _QUADRATIC.x0, "jac": _QUADRATIC.jac},
    "bounds": {**VALLEY, "bounds": [(-2, 0.8), (None, None)]},
    "differences": {**VALLEY, "jac": None},
    "constraints": HS71,
    "rows as bounds": {**VALLEY, "constraints": LinearConstraint([2, 0], ub=1)},
}
each_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def solve_wrapped(wrap, preconditioner, **more):
    """Solve a problem that has every kind of user function, each passed through `wrap`."""
    row = NonlinearConstraint(
        wrap(lambda x: np.array([x @ x])),
        -np.inf,
        1.5,
        wrap(lambda x: 2 * x),
        wrap(lambda x, v: 2 * v[0] * np.eye(2)),
    )
    chosen = wrap(lambda x, v: v / 2) if preconditioner == "callable" else preconditioner
    arguments = {
        "jac": wrap(rosen_der),
        "hess": wrap(rosen_hess),
        "constraints": row,
        "callback": wrap(lambda x: np.zeros(1)),
        "options": {"preconditioner": chosen},
    }
    return minimize(wrap(lambda x: np.array(rosen(x))), [-1.2, 1], **{**arguments, **more})


each_path = pytest.mark.parametrize(
    ("preconditioner", "more"),
    [
        (preconditioner, more)
        for preconditioner in ("auto", "lbfgs", "diagonal", "callable")
        for more in ({}, {"constraints": ()}, {"constraints": (), "jac": None, "hess": None})
    ],
)


@each_path
def test_arrays_that_were_handed_over_or_returned_are_never_written_to(preconditioner, more):
    kept = []

    def keeping(function):
        def call(*arrays):
            returned = function(*arrays)
            kept.extend((array, array.copy()) for array in (*arrays, returned))
            return returned

        return call

    result = solve_wrapped(keeping, preconditioner, **more)
    assert result.success
    assert all(array.tobytes() == copy.tobytes() for array, copy in kept)
    assert not any(np.shares_memory(a, b) for a, _ in kept for b in (result.x, result.jac))


@each_path
def test_a_function_may_spoil_its_arguments_and_reuse_its_buffer(preconditioner, more):
    def careless(function):
        buffers = []

        def call(*arrays):
            returned = function(*arrays)
            if not buffers:
                buffers.append(returned.copy())
            buffers[0][...] = returned
            for array in arrays:
                array.fill(np.nan)
            return buffers[0]

        return call

    result = solve_wrapped(careless, preconditioner, **more)
    assert result.history == solve_wrapped(lambda f: f, preconditioner, **more).history


def test_the_arguments_are_neither_changed_nor_kept():
    x0, lower, upper, y = np.array([[9.0, -9], [0, 0], [0.25, 5], [1, 0]])
    matrix = sp.csr_matrix(([1.0, 0.5, 0.5, 1], [1, 0, 0, 1], [0, 3, 4]))  # unsorted, duplicated
    arguments = {
        "x0": x0,
        "bounds": Bounds(lower, upper),
        "constraints": [LinearConstraint(matrix, ub=[1, 3])],
        "options": {"multipliers": y, "maxiter": 99, "disp": False},
    }
    before = pickle.dumps(arguments)
    result = minimize(bowl, jac=bowl_gradient, **arguments)
    assert_allclose(result.x, [0.25, 0.75], atol=1e-8)
    assert pickle.dumps(arguments) == before
    references = [weakref.ref(array) for array in (x0, lower, upper, y, matrix)]
    del x0, lower, upper, y, matrix, arguments
    gc.collect()
    assert [reference() for reference in references] == [None] * 5


@pytest.mark.parametrize("x0", [1.0, np.nan])
def test_the_result_is_a_copy_even_without_a_step(x0):
    start = np.array([x0])
    assert not np.shares_memory(minimize(bowl, start, jac=bowl_gradient).x, start)


@pytest.mark.parametrize("preconditioner", ["auto", "none", "diagonal", "lbfgs", "hessian"])
@each_problem
def test_counts_are_real_calls(problem, preconditioner):
    fun, jac = Spy(problem["fun"]), problem["jac"] and Spy(problem["jac"])
    options = {"preconditioner": preconditioner}
    result = minimize(**{**problem, "fun": fun, "jac": jac}, options=options)
    assert result.success and result.nfev == len(fun.points)
    assert result.njev == len(jac.points) if jac else 0 < result.njev < result.nfev / 3


def test_counts_with_jac_true():
    fun = Spy(lambda x: (rosen(x), rosen_der(x)))
    result = minimize(fun, [-1.2, 1], jac=True)
    assert result.nfev == result.njev == len(fun.points)


def check_last_accepted(result, problem, points):
    assert not result.success and result.nit == len(points)
    if result.residuals.feasibility or any(row.feasibility for row in result.history):
        ranks = [(row.feasibility * (row.feasibility > 1e-8), row.fun) for row in result.history]
        if ranks and (best := ranks.index(min(ranks))):
            assert_array_equal(result.x, points[best - 1])
    elif points:
        assert_array_equal(result.x, points[-1])
    assert result.fun == pytest.approx(problem["fun"](result.x), rel=1e-4, abs=1e-12)


@each_problem
def test_any_evaluation_budget_is_kept(problem):
    needed = minimize(**problem).nfev
    for budget in np.unique(np.geomspace(1, needed - 1, 25).astype(int)):
        fun, points = Spy(problem["fun"]), []
        options = {"max_eval": budget}
        result = minimize(**{**problem, "fun": fun}, callback=points.append, options=options)
        assert result.nfev == len(fun.points) <= budget
        if not result.success:
            assert (result.status, result.nfev) == ("evaluation_limit", budget)
            check_last_accepted(result, problem, points)


@each_problem
def test_any_iteration_budget_is_kept(problem):
    for budget in range(4):
        points = []
        result = minimize(**problem, callback=points.append, options={"max_iter": budget})
        assert (result.status, result.nit) == ("iteration_limit", budget)
        check_last_accepted(result, problem, points)
        assert result.fun == problem["fun"](result.x)


def test_converging_on_the_last_allowed_iteration_is_a_success():
    options = {"preconditioner": "none"}
    options["max_iter"] = solve_rosenbrock(options=options).nit
    assert solve_rosenbrock(options=options).status == "converged"


@pytest.fixture
def slow(monkeypatch):
    """Wraps a function so that each call takes one second on the solver's clock."""
    clock = [0.0]
    for name, module in list(sys.modules.items()):
        if name.startswith("cgbackend.") and hasattr(module, "monotonic"):
            monkeypatch.setattr(module, "monotonic", lambda: clock[0])

    def slowed(function):
        def call(x):
            clock[0] += 1
            return function(x)

        return call

    return slowed


@pytest.mark.parametrize("limit", [0, 3, 8])
@each_problem
def test_the_time_limit(problem, limit, slow):
    points, timed = [], {**problem, "fun": slow(problem["fun"])}
    result = minimize(**timed, callback=points.append, options={"max_wall_time": limit})
    assert result.status == "time_limit" and limit <= result.wall_time <= limit + 4
    check_last_accepted(result, problem, points)


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_the_time_limit_cuts_finite_differences_short(jac, slow):
    options = {"max_wall_time": 10, "preconditioner": "hessian"}
    result = minimize(slow(rosen), np.zeros(500), jac=jac, options=options)
    assert (result.status, result.fun) == ("time_limit", 499) and result.wall_time <= 12


def failing(function, call, error):
    """Wrap the function so that it raises on that call. A further call is an error."""
    count = itertools.count(1)

    def wrapped(*arguments):
        number = next(count)
        assert number <= call, "called again after it raised"
        if number == call:
            raise error
        return function(*arguments)

    return wrapped


@each_problem
def test_ctrl_c_in_any_evaluation_carries_the_last_accepted_point(problem):
    points, needed = [], minimize(**problem).nfev
    minimize(**problem, callback=points.append)
    for call in np.unique(np.linspace(1, needed, 20).astype(int)):
        fun = failing(problem["fun"], call, KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt) as caught:
            minimize(**{**problem, "fun": fun})
        result = caught.value.result
        assert (result.status, result.success, result.nfev) == ("stopped", False, call)
        if result.nit:
            check_last_accepted(result, problem, points[: result.nit])


@pytest.mark.parametrize("error", [KeyboardInterrupt, KeyError, ValueError, MemoryError])
@pytest.mark.parametrize("culprit", range(7))
def test_an_exception_in_any_user_function_passes_through(culprit, error):
    raised, numbers, before = error("mine"), itertools.count(), global_state()

    def wrap(function):
        return failing(function, 2, raised) if next(numbers) == culprit else function

    with pytest.raises(error) as caught:
        solve_wrapped(wrap, "hessian")
    assert caught.value is raised and global_state() == before


def test_an_error_that_only_resembles_a_domain_error_passes_through():
    with pytest.raises(ValueError, match="expected a list"):
        minimize(failing(bowl, 1, ValueError("expected a list")), [0.0])
    with pytest.raises(ZeroDivisionError):
        solve_rosenbrock(callback=lambda x: 1 / 0)


def global_state():
    return (
        np.geterr(),
        np.get_printoptions(),
        np.random.get_state()[1].tobytes(),  # noqa: NPY002
        sys.getrecursionlimit(),
        gc.isenabled(),
        gc.get_threshold(),
        logging.root.level,
        list(logging.root.handlers),
        list(warnings.filters),
    )


@pytest.mark.parametrize("mode", ["warn", "raise"])
@pytest.mark.filterwarnings("error")
def test_silent_and_leaves_global_state_alone(mode, capfd):
    with np.errstate(all=mode):
        before = global_state()
        for problem in PROBLEMS.values():
            assert minimize(**problem).success
        assert minimize(lambda x: 100 * x[0] - np.log(x[0]), [0.5]).success
        assert minimize(lambda x: -np.exp(x[0]), [0.5]).status == "unbounded"
        assert global_state() == before
    assert capfd.readouterr() == ("", "")


def test_results_methods_and_errors_pickle():
    result = minimize(**HS71)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert copy.history == result.history and copy.status is result.status
    method = pickle.loads(pickle.dumps(scipy_method("vls")))
    expected = solve_rosenbrock(method="vls").history
    assert scipy.optimize.minimize(**VALLEY, method=method).history == expected
    assert str(pickle.loads(pickle.dumps(OptionError("cause")))) == "cause"


def test_solves_in_threads_are_independent_and_repeatable():
    def solve(job):
        return minimize(**job[0], method=job[1]).history

    jobs = list(itertools.product(PROBLEMS.values(), ["ntt_prp", "dsp_cg"]))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(solve, jobs))
    finally:
        sys.setswitchinterval(interval)
    assert together == [solve(job) for job in jobs]


def test_a_solve_inside_a_solve():
    def outer(p):
        inner = minimize(lambda x: (x - p) @ (x - p) + bowl(x), p, options={"max_eval": 50})
        return inner.fun, 2 * (p - inner.x)

    result = minimize(outer, [4.0], jac=True, tol=1e-6)
    assert result.success and result.x[0] == pytest.approx(1, abs=1e-5)


def peak_bytes(action):
    gc.collect()
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def test_at_most_10_vectors_on_a_million_variables():
    n = 10**6
    x0, gradient, gap = np.tile([-1.2, 1.0], n // 2), np.empty(n), np.empty(n // 2)

    def fun(x):  # extended Rosenbrock, with no allocation
        odd, even, by_odd, by_even = x[::2], x[1::2], gradient[::2], gradient[1::2]
        np.subtract(even, np.square(odd, out=gap), out=gap)
        np.multiply(gap, 200, out=by_even)
        value = 100 * (gap @ gap)
        np.subtract(odd, 1, out=gap)
        np.subtract(gap, np.multiply(by_even, odd, out=by_odd), out=by_odd)
        by_odd *= 2
        return value + gap @ gap, gradient

    result, (_, peak) = peak_bytes(lambda: minimize(fun, x0, jac=True, tol=1e-6))
    assert result.status == "converged" and np.abs(result.x - 1).max() < 1e-5
    assert peak <= 10 * 8 * n


def test_memory_is_returned_without_the_garbage_collector():
    def solve_many():
        for p in range(2, 12):
            result = minimize(
                lambda x, p: (bowl(x / p), bowl_gradient(x / p) / p), x0, (p,), jac=True
            )
            assert_allclose(result.x[::1000], p, rtol=1e-5)

    x0 = np.zeros(20_000)
    gc.disable()
    try:
        _, (held, _) = peak_bytes(solve_many)
    finally:
        gc.enable()
    assert held < x0.nbytes
