"""Python code inside a solve: iteration callbacks, models, exceptions and Ctrl-C."""

import casadi as ca
import pytest

from casadi_problems import PythonFunction, assert_close, bowl, ours, rosenbrock

SIZES = [2, 1, 0, 2, 0, 0]


def raising(error):
    def function(arguments):
        raise error

    return function


@pytest.mark.parametrize("step", [1, 3])
def test_the_callback_sees_the_iterates(step):
    seen = []
    listener = PythonFunction(lambda arguments: seen.append(arguments) or 0, SIZES)
    solver = ours(rosenbrock(), iteration_callback=listener, iteration_callback_step=step)
    solver(x0=[-1.2, 1])
    stats = solver.stats()
    assert_close(seen[0][0], [-1.2, 1])
    assert [float(point[1]) for point in seen] == stats["iterations"]["obj"][::step]
    assert stats["n_call_callback_fun"] == len(seen)


def test_the_callback_stops_the_solve():
    listener = PythonFunction(lambda arguments: float(arguments[1]) < 0.5, SIZES)
    solver = ours(rosenbrock(), iteration_callback=listener)
    assert 0 < solver()["f"] < 0.5
    assert solver.stats()["return_status"] == "User_Requested_Stop"


@pytest.mark.parametrize("ignore", [False, True])
def test_an_exception_in_the_callback(ignore):
    listener = PythonFunction(raising(ValueError("no plot")), SIZES)
    solver = ours(
        rosenbrock(), iteration_callback=listener, iteration_callback_ignore_errors=ignore
    )
    with pytest.warns(RuntimeWarning, match="no plot"):
        solver()
    assert solver.stats()["cgbackend_status"] == ("converged" if ignore else "stopped")


def test_a_callback_of_the_wrong_size():
    with pytest.raises(RuntimeError, match="input size mismatch"):
        ours(bowl(), iteration_callback=PythonFunction(len, [3, 1, 0, 0, 0, 0]))


def test_ctrl_c_in_the_callback_is_never_ignored():
    listener = PythonFunction(raising(KeyboardInterrupt()), SIZES)
    solver = ours(rosenbrock(), iteration_callback=listener, iteration_callback_ignore_errors=True)
    with pytest.raises(KeyboardInterrupt) as caught:
        solver(x0=[3, 4])
    assert_close(caught.value.result.x, [3, 4])
    assert not solver.stats()["success"]
    listener.function = lambda arguments: 0
    assert_close(solver()["x"], [1, 1], 7)


def through_python(function):
    """Rosenbrock's function, evaluated only after a call of `function`."""
    problem = rosenbrock(ca.MX)
    gate = PythonFunction(function, [2], {"is_diff_in": [False], "enable_fd": True})
    return gate, {"x": problem["x"], "f": problem["f"] + gate(ca.stop_diff(problem["x"], 1))}


@pytest.mark.parametrize("error_on_fail", [False, True])
def test_ctrl_c_in_the_model_is_not_taken_for_a_bad_point(error_on_fail):
    calls = []

    def model(arguments):
        calls.append(arguments)
        if len(calls) == 10:
            raise KeyboardInterrupt
        return 0

    _gate, problem = through_python(model)
    with pytest.raises(KeyboardInterrupt) as caught:
        ours(problem, error_on_fail=error_on_fail)(x0=[-1.2, 1])
    assert len(calls) == 10
    assert caught.value.result.fun < 24.2
    assert isinstance(caught.value, RuntimeError) == error_on_fail


def test_a_budget_is_kept_and_counted():
    calls = []
    _gate, problem = through_python(lambda arguments: calls.append(arguments) or 0)
    solver = ours(problem, {"ntt_prp.max_eval": 10})
    solver(x0=[-1.2, 1])
    assert len(calls) == solver.stats()["n_call_nlp_f"] == 10
    assert solver.stats()["unified_return_status"] == "SOLVER_RET_LIMITED"


def test_an_exception_in_the_model_is_reported(capsys):
    _gate, problem = through_python(raising(ValueError("no such table")))
    solver = ours(problem)
    with pytest.warns(RuntimeWarning, match="starting point"):
        solver()
    assert "no such table" in capsys.readouterr().err.splitlines()[-1]
    assert "no such table" in solver.stats()["message"]
    assert solver.stats()["cgbackend_status"] == "invalid_start"


def test_a_failed_evaluation_shortens_the_step():
    x = ca.MX.sym("x")
    solver = ours({"x": x, "f": 100 * x - ca.log(x.attachAssert(x > 0, "negative"))})
    assert_close(solver(x0=0.5)["x"], 0.01)


@pytest.mark.filterwarnings("ignore:S. :RuntimeWarning")
@pytest.mark.parametrize("nested", [False, True])
def test_an_assertion_in_a_row_is_not_lost(nested, capsys):
    x = ca.MX.sym("x")
    row = x.attachAssert(x > 7, "too cold")
    if nested:
        row = ca.Function("inner", [x], [row])(x)
    solver = ours({"x": x, "f": (x - 1) ** 2, "g": row})
    solver(lbg=-10, ubg=10)
    assert not solver.stats()["success"]
    assert "too cold" in capsys.readouterr().err
