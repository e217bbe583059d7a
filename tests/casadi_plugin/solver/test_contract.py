"""`nlpsol` takes, returns and refuses what `casadi.nlpsol` does."""

import shutil
import subprocess
import warnings

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from casadi.tools import struct_symSX
from scipy import sparse

import cgbackend
from casadi_problems import (
    INF,
    PythonFunction,
    assert_close,
    assert_same_outputs,
    bowl,
    ipopt,
    ours,
    rosenbrock,
)
from cgbackend_casadi import nlpsol


def test_signature_and_defaults():
    solver, reference = ours(bowl()), ipopt(bowl())
    assert isinstance(solver, ca.Function)
    assert (solver.name_in(), solver.name_out()) == (reference.name_in(), reference.name_out())
    assert [solver.default_in(i) for i in range(8)] == ca.nlpsol_default_in()
    assert_same_outputs(solver(), reference())
    assert_close(solver.oracle()(x=[1, 1], p=3)["f"], 5)


@pytest.mark.parametrize("method", cgbackend.methods())
def test_every_method(method):
    solver = nlpsol("S", method, bowl(), {"print_time": False, method: {"tol": 1e-9}})
    assert_close(solver(p=1, ubg=1)["x"], [0, 1])


def test_ways_to_call():
    solver = ours(bowl())
    assert_close(solver(0, 1, -INF, INF, -INF, 1, 0, 0)[0], [0, 1])
    assert_close(solver.call({"p": 4})["x"], [4, 2])
    assert_close(solver(p=ca.DM([[1, 2, 3]]))["x"], [[1, 2, 3], [2, 2, 2]])
    assert_close(solver(p=-1, lbx=[])["x"], [0, 2])
    assert list(solver()) == list(solver(lbx=[])) == list(ipopt(bowl())())
    with pytest.raises(RuntimeError, match="Ill-posed"):
        solver(lbx=[], ubx=-1)
    with pytest.raises(SyntaxError):
        solver(0, p=1)


@pytest.mark.parametrize(
    "upper",
    [
        (0, 1),
        np.array([0, 1]),
        np.array([[0, 1]]),
        np.array([[0], [1]], dtype=np.float32),
        np.arange(4.0)[::2] / 2,
        np.frombuffer(np.array([0.0, 1.0]).tobytes()),
        sparse.csc_array([[0.0], [1.0]]),
    ],
)
def test_inputs_as_people_write_them(upper):
    assert_close(ours(bowl())(p=np.float32(1), ubx=upper, lbx=-1e20)["x"], [0, 1])


@pytest.mark.parametrize(
    "inputs",
    [
        *({"ubx": value} for value in (None, [None, 0], np.array([None, 0]), "1", np.ones(3))),
        {"x0": np.array([1j, 0])},
        {"start": 0},
    ],
)
def test_bad_inputs_are_named(inputs):
    with pytest.raises((TypeError, RuntimeError), match=next(iter(inputs))):
        ours(bowl())(**inputs)


@pytest.mark.parametrize("name", "xg")
@pytest.mark.parametrize("limits", [(1, 0), (INF, INF), (-INF, -INF), (np.nan, 1), (0, np.nan)])
def test_ill_posed_limits(name, limits, capfd):
    solver = ours(bowl())
    with pytest.raises(RuntimeError, match=rf"Ill-posed.*lb{name}\[0\]"):
        solver(**{f"lb{name}": limits[0], f"ub{name}": limits[1]})
    assert_close(solver(p=1)["x"], [1, 2])
    assert capfd.readouterr() == ("", "")


def test_optional_parts_of_a_problem():
    x = ca.MX.sym("x")
    for problem in ({"x": x, "f": (x - 1) ** 2, "g": []}, {"x": x, "f": 3, "g": x}):
        inputs = {"lbg": 1, "ubg": 1} if problem["g"] is x else {}
        assert_same_outputs(ours(problem)(**inputs), ipopt(problem)(**inputs))
    assert ours({"x": x, "f": ca.MX(0, 0)})(x0=2)["x"] == 2


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_no_variables(kind):
    p = kind.sym("p")
    solver = ours({"x": kind.sym("x", 0), "p": p, "f": p**2, "g": p})
    assert_close(solver(p=3)["lam_p"], -6)
    assert solver.stats()["success"]
    solver(p=3, ubg=1)
    assert solver.stats()["cgbackend_status"] == "infeasible"


def test_structs():
    x = struct_symSX(["a", "b"])
    found = ours({"x": x, "f": (x["a"] - 1) ** 2 + (x["b"] - 2) ** 2})(x0=x(5))
    assert_close(x(found["x"])["b"], 2)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_function_as_the_problem(kind):
    function = ca.Function("nlp", bowl(kind), ["x", "p"], ["f", "g"])
    assert_same_outputs(ours(function)(p=1, ubg=1), ipopt(function)(p=1, ubg=1))


def test_a_builder_as_the_problem(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1])
    model.f = pyo.Objective(expr=model.x[0] ** 2 + model.x[1] ** 2)
    model.g = pyo.Constraint(expr=model.x[0] * model.x[1] >= 4)
    model.write(str(tmp_path / "model.nl"))
    lines = (tmp_path / "model.nl").read_text().splitlines()
    # CasADi's reader takes comments in the header only.
    (tmp_path / "model.nl").write_text(
        "\n".join(lines[:10] + [s.split("#")[0] for s in lines[10:]])
    )
    builder = ca.NlpBuilder()
    builder.import_nl(str(tmp_path / "model.nl"))
    assert_same_outputs(ours(builder)(x0=3, lbg=4), ipopt(builder)(x0=3, lbg=4))


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
def test_compiled_code_as_the_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reference = ipopt(bowl())
    reference.generate_dependencies("nlp.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "nlp.c", "-o", "nlp.so"], check=True)
    for problem in (str(tmp_path / "nlp.so"), "nlp.c", ca.Importer("nlp.c", "shell")):
        assert_same_outputs(ours(problem)(p=1, ubg=1), reference(p=1, ubg=1))


def test_supplied_derivatives_serve_a_model_that_has_none():
    black_box = PythonFunction(lambda a: ca.sumsqr(a[0] - ca.DM([1, 2])), [2])
    x, p, weight = ca.MX.sym("x", 2), ca.MX.sym("p", 0), ca.MX.sym("weight")
    f = black_box(x)
    grad_f = ca.Function("grad_f", [x, p], [f, 2 * (x - ca.DM([1, 2]))])
    hess_lag = ca.Function("h", [x, p, weight, ca.MX.sym("lam")], [2 * weight * ca.DM.eye(2)])
    for more in ({}, {"hess_lag": hess_lag, "ntt_prp.preconditioner": "hessian"}):
        found = ours({"x": x, "f": f, "g": ca.sum1(x)}, more, grad_f=grad_f)(ubg=1)
        assert_close(ca.vertcat(found["x"], found["lam_g"]), [0, 1, 2])


X, Y = ca.SX.sym("x", 2), ca.SX.sym("y")


@pytest.mark.parametrize(
    ("problem", "phrase"),
    [
        ({"x": X, "f": Y}, r"\[y\] are free"),
        ({"x": X, "g": Y}, r"\[y\] are free"),
        ({"x": ca.vertcat(Y, Y), "f": Y}, "independent"),
        ({"x": 2 * X, "f": X[0]}, "purely symbolic"),
        ({"x": X, "h": X}, "No such field"),
        ({"x": X, "f": ca.MX.sym("m")}, "all SX or all MX"),
        ({"x": X, "g": [X[0], X[1]]}, "vertcat"),
        ({"x": X, "g": X @ X.T}, "dense vector 'g'"),
        ({"x": ca.vec(ca.diag(X))}, "dense vector 'x'"),
        ({"x": X, "f": X}, "dense scalar"),
        ({"x": X, "f": ca.SX(1, 1)}, "dense scalar"),
        (ca.Function("unnamed", [X], [X[0]]), "must name"),
        ("model.nl", "NlpBuilder"),
        (ca.Opti(), "solve_opti"),
    ],
)
def test_bad_problems(problem, phrase):
    with pytest.raises(RuntimeError, match=phrase):
        ours(problem)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"print_tim": False}, "print_time"),
        ({"ntt_prp.max_itr": 3}, "max_iter"),
        ({"ipopt": {"nonsense": 3}}, "nonsense"),
        ({"snopt": {}}, "snopt"),
        ({"tol": 1e-6}, "ntt_prp.tol"),
        ({"ntt_prp": 3}, "dict"),
        ({"expand": "yes"}, "Illegal type"),
        ({"iteration_callback": print}, "Function"),
        ({"iteration_callback": ca.Function("short", [Y], [Y])}, "must take"),
        ({"iteration_callback_step": 0}, "at least 1"),
        ({"discrete": [False, True]}, r"x\[1\] is discrete"),
        ({"equality": [True, True]}, "should have 1"),
        ({"jac_g": ca.Function("jac_g", [X, Y], [X[0], X[0]])}, "jac_g"),
    ],
)
def test_bad_options(options, phrase):
    with pytest.raises(RuntimeError, match=phrase):
        ours(bowl(), options)


def test_bad_names():
    with pytest.raises(RuntimeError, match="name is not valid"):
        nlpsol("my solver", "ntt_prp", bowl())
    with pytest.raises(RuntimeError, match="ntt_prp"):
        nlpsol("S", "ntt_pr", bowl())


def test_ipopt_options_are_translated_and_ours_win():
    options = {"ipopt.max_iter": "2", "ipopt": {"mu_init": 1, "linear_solver": "ma57", "sb": "yes"}}
    options["ntt_prp.preconditioner"] = "none"
    with pytest.warns(UserWarning, match="mu_init, linear_solver") as caught:
        solvers = [ours(rosenbrock(), options | more) for more in ({}, {"ntt_prp.max_iter": 3})]
    assert len(caught) == 1
    # With two variables, five CG steps count as one of Ipopt's iterations.
    for solver, iterations in zip(solvers, (10, 3), strict=True):
        solver()
        assert solver.stats()["iter_count"] == iterations


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
def test_jit_compiles_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solver = ours(bowl(), jit=True, jit_cleanup=False, jit_options={"flags": ["-O0"]})
    assert_close(solver(p=1)["x"], [1, 2])
    assert list(tmp_path.glob("*.c"))


def test_an_infinite_parameter_lifts_its_row():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    solver = ours({"x": x, "p": p, "f": (x - 2) ** 2, "g": x - p})
    assert_close([float(solver(p=limit, ubg=0)["x"]) for limit in (1, np.inf)], [1, 2])


def test_casadi_options_without_meaning():
    with pytest.warns(UserWarning, match="verbose_init"):
        ours(bowl(), verbose_init=True)
    with warnings.catch_warnings(action="error"):
        solver = ours(bowl(), verbose=False, detect_simple_bounds=True, discrete=[False] * 2)
    assert_close(solver(p=1)["x"], [1, 2])
    assert np.isnan(float(ours(bowl(), calc_lam_p=False)(p=1)["lam_p"]))


@pytest.mark.parametrize("record_time", [False, True])
def test_stats_have_ipopts_keys(record_time):
    solver, reference = (make(bowl(), record_time=record_time) for make in (ours, ipopt))
    with pytest.raises(RuntimeError, match="No stats"):
        solver.stats()
    solver(p=1, ubg=1), reference(p=1, ubg=1)
    stats, expected = solver.stats(), reference.stats()
    assert stats.keys() == expected.keys() | {"cgbackend_status", "message", "steps", "diagnosis"}
    assert stats["iterations"].keys() == expected["iterations"].keys()
    assert {len(column) for column in stats["iterations"].values()} == {stats["iter_count"] + 1}
    for key in ("success", "return_status", "unified_return_status"):
        assert stats[key] == expected[key]
    assert stats["cgbackend_status"] == "converged"
    assert stats["n_call_nlp_f"] > 0


def test_printing(capfd):
    nlpsol("S", "ntt_prp", bowl())()
    assert "t_wall" in capfd.readouterr().out
    ours(bowl())()
    assert capfd.readouterr() == ("", "")
    ours(bowl(), {"ipopt.print_level": 5})()
    assert "iter" in capfd.readouterr().out


@pytest.mark.filterwarnings("ignore:S. :RuntimeWarning")
@pytest.mark.parametrize(
    ("f", "options", "inputs", "return_status", "unified"),
    [
        (ca.cosh(Y), {"max_iter": 0}, {"x0": 3}, "Maximum_Iterations_Exceeded", "LIMITED"),
        (ca.cosh(Y), {"max_wall_time": 0}, {"x0": 3}, "Maximum_WallTime_Exceeded", "LIMITED"),
        (Y - ca.log(Y), {}, {"x0": -1}, "Invalid_Number_Detected", "NAN"),
        (Y + Y**1.5, {}, {"x0": 1}, "Invalid_Number_Detected", "NAN"),
        (Y, {}, {"lbg": 3}, "Infeasible_Problem_Detected", "UNKNOWN"),
        (Y, {}, {}, "Diverging_Iterates", "UNKNOWN"),
    ],
)
def test_failures(f, options, inputs, return_status, unified):
    problem = {"x": Y, "f": f, "g": ca.sin(Y)}
    solver = ours(problem, ntt_prp=options)
    solver(**inputs)
    stats = solver.stats()
    assert not stats["success"]
    assert stats["return_status"] == return_status
    assert stats["unified_return_status"] == f"SOLVER_RET_{unified}"
    with pytest.raises(RuntimeError, match="nlpsol process failed"):
        ours(problem, ntt_prp=options, error_on_fail=True)(**inputs)


def test_a_stall_where_a_constraint_ends_is_put_down_to_nan():
    solver = ours({"x": Y, "f": (Y + 2) ** 2, "g": ca.sqrt(Y)})
    solver(x0=0.01, lbg=-50, ubg=50)
    assert solver.stats()["unified_return_status"] == "SOLVER_RET_NAN"


def test_nan_in_p_warns_and_returns_the_start():
    with pytest.warns(RuntimeWarning):
        assert_close(ours(bowl())(x0=[3, 4], p=np.nan)["x"], [3, 4])


def test_a_warm_start_saves_work():
    problem = rosenbrock()
    problem["g"] = ca.sumsqr(problem["x"])
    solver = ours(problem, {"ipopt.warm_start_init_point": "yes"})
    first = solver(ubg=1)
    assert solver.stats()["iter_count"] > 3
    solver(ubg=1, x0=first["x"], lam_g0=first["lam_g"], lam_x0=first["lam_x"])
    assert solver.stats()["iter_count"] == 0
