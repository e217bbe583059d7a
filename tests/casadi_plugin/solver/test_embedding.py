"""A solver as part of something larger: graphs, derivatives, threads and other processes."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from casadi_problems import INF, PythonFunction, assert_close, bowl, ipopt, ours


def curved():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    f = ca.sumsqr(x - ca.vertcat(p, 3)) + ca.exp(p[0] * x[0])
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(ca.sumsqr(x) * p[1], x[0] - x[1])}


@pytest.mark.parametrize("mode", [{"allow_reverse": False}, {"allow_forward": False}])
def test_derivatives_of_all_outputs_match_differences(mode):
    z = ca.MX.sym("z", 3)

    def outputs(solver):
        found = solver(p=z[:2], ubg=ca.vertcat(z[2], 9), ubx=[INF, INF, 1])
        return ca.vertcat(*found.values())

    jacobian = ca.Function("J", [z], [ca.jacobian(outputs(ours(curved())), z, mode)])
    reference = ca.Function("F", [z], [outputs(ipopt(curved()))])
    point, steps = np.array([0.5, 2, 4]), 1e-4 * np.eye(3)
    differences = ca.hcat([(reference(point + h) - reference(point - h)) / 2e-4 for h in steps])
    assert_close(jacobian(point), differences, 6)


def test_a_second_derivative_costs_one_solve():
    x, p, starts = ca.SX.sym("x"), ca.SX.sym("p"), []
    listener = PythonFunction(lambda a: starts.append(0) or 0, [0] * 6)
    options = {"iteration_callback": listener, "iteration_callback_step": 10**6}
    solver, q = ours({"x": x, "p": p, "f": ca.exp(x) - p * x}, options), ca.MX.sym("q")
    best = solver(p=q)["x"]
    found = ca.Function("F", [q], [ca.vertcat(best, *ca.hessian(best, q))])(2)
    assert_close(found, [np.log(2), -1 / 4, 1 / 2], 7)
    assert len(starts) == 1


def test_an_equality_with_no_force_still_binds_the_derivative():
    x, p, q = ca.SX.sym("x"), ca.SX.sym("p"), ca.MX.sym("q")
    root = ours({"x": x, "p": p, "g": x**2 - p})(x0=1, p=q, lbg=0, ubg=0)["x"]
    assert_close(ca.Function("F", [q], [ca.jacobian(root, q)])(4), 1 / 4)


def test_factory():
    function = ours(bowl()).factory("J", ca.nlpsol_in(), ["jac:x:p"])
    assert_close(function(0, 1, -INF, INF, -INF, 1, 0, 0), [0.5, -0.5])


def first_coordinate(kind=ca.MX):
    """p -> p / 2 - 1/2, through a solver that Python no longer holds."""
    p = kind.sym("p")
    function = ca.Function("F", [p], [ours(bowl())(p=p, ubg=1)["x"][0]])
    gc.collect()
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda: first_coordinate().map(4),
        lambda: first_coordinate().map(4, "thread", 2),
        lambda: first_coordinate().expand().map(4),
        lambda: first_coordinate(ca.SX).map(4),
    ],
    ids=["serial", "threads", "expanded", "SX"],
)
def test_graphs_keep_their_solver_alive(make):
    function = make()
    ours(bowl())  # making any solver frees those that nothing uses
    assert_close(function(ca.DM([[1, 3, 5, 7]])), [0, 1, 2, 3])


@pytest.mark.parametrize("outer", [ipopt, ours])
def test_inside_another_problem(outer):
    p = ca.MX.sym("p")
    assert_close(outer({"x": p, "f": (first_coordinate()(p) - 2) ** 2})(x0=2)["x"], 5, 7)


def test_dropped_solvers_are_freed():
    solver, p = ours(bowl()), ca.MX.sym("p")
    solver(p=1)
    graph = weakref.ref(solver._engine.graph)
    del solver
    gc.collect()
    assert graph() is None

    solver = ours(bowl())
    graph = weakref.ref(solver._engine.graph)
    function = ca.Function("F", [p], [ca.jacobian(solver(p=p)["x"], p)])
    del solver
    assert_close(function(1), [1, 0])
    del function
    ours(bowl())
    gc.collect()
    assert graph() is None


def test_an_embedded_failure_raises():
    p = ca.MX.sym("p")
    function = ca.Function("F", [p], [ours(bowl())(lbg=p, ubg=0)["x"]])
    with pytest.raises(RuntimeError, match="Ill-posed"):
        function(1)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_copies(kind, clone):
    solver = clone(ours(bowl(kind), {"ntt_prp.max_iter": 0}))
    result = pickle.loads(pickle.dumps(solver(x0=[5, 6], p=1)))
    assert_close(result["f"], 32)
    assert solver.stats()["cgbackend_status"] == "iteration_limit"


def test_what_could_not_be_loaded_is_not_written(tmp_path):
    with pytest.raises(RuntimeError, match="pickle"):
        ours(bowl()).save(str(tmp_path / "solver.casadi"))
    assert not list(tmp_path.iterdir())
    with pytest.raises(pickle.PicklingError, match="iteration_callback"):
        pickle.dumps(ours(bowl(), iteration_callback=PythonFunction(len, [0] * 6)))


def test_threads_are_independent():
    shared, values = ours(curved()), np.linspace(0.1, 1, 16)

    def run(solver, value):
        return solver(p=[value, 2], ubg=[4, 9])["x"].nonzeros()

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda value: run(shared, value), values))
    assert together == [run(ours(curved()), value) for value in values]
