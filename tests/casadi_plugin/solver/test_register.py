"""`register` and `as_ipopt`, against what CasADi does with its own Ipopt."""

import copy
import gc
import subprocess
import sys
import warnings

import casadi as ca
import numpy as np
import pytest
from casadi import nlpsol as imported_earlier

from casadi_problems import IPOPT, assert_close
from cgbackend_casadi import as_ipopt, nlpsol, solve_opti

QUIET = {"print_time": False}
pytestmark = pytest.mark.filterwarnings("ignore:.* ignores these")


def bowl():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    return {"x": x, "p": p, "f": (x[0] - p) ** 2 + (x[1] - 2) ** 4, "g": x[0] * x[1]}


def stack(kind=ca.Opti, scaled=False, options=IPOPT):
    opti = kind()
    x, y, p, unused = opti.variable(2), opti.variable(), opti.parameter(), opti.parameter()
    opti.minimize((x[0] - p) ** 2 + (x[1] - 2) ** 2 + y**2 + x[0] * y)
    opti.subject_to(ca.sumsqr(x) <= 2, 7 if scaled else 1)
    opti.subject_to(y >= p / 4, 3 if scaled else 1)
    if scaled:
        opti.set_linear_scale(x, 10, 3)
        opti.minimize(opti.f, 5)
    opti.set_value(p, 2)
    opti.set_value(unused, 9)
    opti.set_initial(x, [0.5, 0.5])
    opti.solver("ipopt", QUIET, options)
    return opti, x, p, ca.veccat(x, y, opti.f, opti.lam_g)


def rosenbrock_stack(*options):
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
    opti.solver("ipopt", *options)
    return opti, x


def test_nlpsol_under_any_alias_and_only_for_ipopt():
    options = QUIET | {"ipopt": IPOPT}
    with as_ipopt("hz"):
        solvers = [make("S", "ipopt", bowl(), options) for make in (ca.nlpsol, imported_earlier)]
        solvers.append(ca.nlpsol("S", "ntt_prp", bowl(), QUIET))
        assert ca.has_nlpsol("ntt_prp") and not ca.has_nlpsol("no_such_plugin")
        other = ca.nlpsol("S", "sqpmethod", bowl(), {"qpsol": "qrqp"})
    assert other.class_name() == "Sqpmethod"
    expected = ca.nlpsol("S", "ipopt", bowl(), options)(x0=1, p=1, ubg=1)
    for solver in solvers:
        assert_close(solver(x0=1, p=1, ubg=1)["x"], expected["x"], 6)
        assert solver.stats()["cgbackend_status"] == "converged"


def test_leaving_restores_everything_even_after_an_error():
    owners = ca, ca._casadi, ca.Opti, ca.OptiAdvanced, ca.OptiSol
    before = [dict(vars(owner)) for owner in owners]
    with pytest.raises(LookupError), as_ipopt():
        with as_ipopt("hz"):
            opti, *_ = stack()
        assert "cgbackend_status" in opti.solve().stats()
        raise LookupError
    assert [dict(vars(owner)) for owner in owners] == before
    assert "cgbackend_status" in opti.stats()
    assert "cgbackend_status" not in opti.solve().stats() | opti.stats()


def test_register_lasts_and_the_import_alone_changes_nothing():
    code = """if True:
        import casadi as ca
        before = dict(vars(ca.Opti)), dict(vars(ca._casadi))
        import cgbackend_casadi
        assert before == (dict(vars(ca.Opti)), dict(vars(ca._casadi)))
        cgbackend_casadi.register()
        with cgbackend_casadi.as_ipopt():
            pass
        opti = ca.Opti()
        x = opti.variable()
        opti.minimize((x - 3) ** 2)
        opti.solver("ntt_prp", {}, {"tol": 1e-10})
        assert abs(opti.solve().value(x) - 3) < 1e-9
        assert ca.nlpsol("S", "ipopt", {"x": x, "f": x**2}).class_name() == "IpoptInterface"
    """
    subprocess.run([sys.executable, "-c", code], check=True)


class Subclass(ca.Opti):
    def solve(self):
        return super().solve(), super().stats()


def test_a_subclass_and_copies_keep_solver_and_stats():
    opti, *_, everything = stack()
    expected = opti.solve().value(everything)
    with as_ipopt():
        opti, *_, everything = stack(Subclass)
        solution, stats = opti.solve()
        assert_close(solution.value(everything), expected)
        for source in (solution, solution.opti, opti, opti.debug, opti.advanced, ca.Opti(opti)):
            assert source.stats() == stats
        assert opti.debug.return_status() == "Solve_Succeeded"
        assert sum(stats["steps"].values()) == stats["iter_count"]
        for twin in (opti.copy(), copy.copy(ca.Opti(opti))):
            assert "cgbackend_status" in twin.solve().stats()
        opti.solver("sqpmethod", {"qpsol": "qrqp"})
        assert "cgbackend_status" not in opti.solve()[1] | opti.debug.stats()


def test_limits_given_to_opti_solver_hold():
    with as_ipopt():
        options = {"MAX_ITER": 0, "delta": 1.0, "resto": {"tol": 1e-3}}
        opti, x = rosenbrock_stack(QUIET, options)
        options["MAX_ITER"] = 100  # too late, as in CasADi
        with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
            opti.solve()
        assert not opti.solve_limited().value(x).any()
        assert solve_opti(opti, limited=True).stats()["iter_count"] == 0


def test_options_that_cannot_be_read_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="opti.solver are not used"):
        solve_opti(rosenbrock_stack({}, {"max_iter": 0})[0], opts=QUIET)
    early, _ = rosenbrock_stack({}, {"max_iter": 0})
    with as_ipopt(), pytest.warns(UserWarning, match="opti.solver are not used"):
        assert early.solve().stats()["cgbackend_status"] == "converged"
    with as_ipopt():
        seen, _ = rosenbrock_stack(QUIET, {"max_iter": 0})
        changed, _ = rosenbrock_stack(QUIET, {"max_iter": 0})
    changed.solver("ipopt")
    with warnings.catch_warnings(action="error"), as_ipopt():
        assert seen.solve_limited().stats()["iter_count"] == 0
        assert changed.solve().stats()["cgbackend_status"] == "converged"


@pytest.mark.parametrize("scaled", [False, True])
def test_to_function(scaled):
    def evaluate(options):
        opti, x, p, everything = stack(scaled=scaled, options=options)
        inputs = [p, x, opti.lam_g]
        function = opti.to_function("F", inputs, [everything], ["p", "x", "y"], ["all"])
        stored = opti.to_function("G", [], [everything])
        del opti
        gc.collect()
        return function(p=1, x=[0.1, 0.2], y=[1, -1])["all"], stored()["o0"]

    # CasADi's own to_function forgets the linear scaling, so the reference is its solve.
    reference, _, p, everything = stack(scaled=scaled)
    expected = []
    for value in (1, 2):
        reference.set_value(p, value)
        expected.append(reference.solve().value(everything))
    with as_ipopt():
        for ours, theirs in zip(evaluate(IPOPT), expected, strict=True):
            assert_close(ours, theirs, 6)
        at_start, _ = evaluate({"max_iter": 0})
        assert_close(at_start[:2], [0.1, 0.2])
        opti, x, p, _ = stack(scaled=scaled)
        function = opti.to_function("F", [p], [x])
        slope = function.jacobian()(1, 0)
        assert_close(slope, (function(1.0001) - function(0.9999)) / 2e-4, 5)
        assert function.stats()["cgbackend_status"] == "converged"


@pytest.mark.parametrize("scale", [1, 10])
def test_an_infeasible_stack_is_explained_by_its_source_lines(scale, capfd):
    def fail():
        opti = ca.Opti()
        x = opti.variable()
        opti.subject_to(x**2 <= -1, scale)
        opti.subject_to(x <= 5)
        opti.solver("ipopt", QUIET, IPOPT)
        with pytest.raises(RuntimeError) as caught:
            opti.solve()
        capfd.readouterr()
        opti.debug.show_infeasibilities(1e-3)
        return str(caught.value), capfd.readouterr().out.splitlines()

    _, expected = fail()
    with as_ipopt():
        message, shown = fail()
    assert "test_register.py:" in message and "opti.subject_to(x**2 <= -1, scale)" in message
    assert shown[:2] + shown[3:] == expected[:2] + expected[-2:]
    assert shown[2].endswith("(viol 1)")


def test_a_callback_can_be_removed():
    seen = []
    with as_ipopt():
        opti, _ = rosenbrock_stack(QUIET)
        opti.callback(seen.append)
        count = opti.solve().stats()["iter_count"]
        opti.callback()
        opti.solve()
    assert seen == list(range(count + 1))


def test_get_function_gives_what_ipopt_gives():
    ours, theirs = nlpsol("S", "ntt_prp", bowl()), ca.nlpsol("S", "ipopt", bowl())
    assert ours.get_function() == theirs.get_function()
    for name in ours.get_function():
        function, expected = ours.get_function(name), theirs.get_function(name)
        assert function.name_out() == expected.name_out()
        point = [[1, 3], 2, 0.5, 4][: function.n_in()]
        for value, wanted in zip(function.call(point), expected.call(point), strict=True):
            np.testing.assert_allclose(value.full(), wanted.full())
    with pytest.raises(RuntimeError, match="nlp_jac_g"):
        ours.get_function("jacobian")


def test_a_negative_objective_factor_maximises_as_in_ipopt():
    x = ca.SX.sym("x", 2)
    problem = {"x": x, "f": 3 - ca.sumsqr(x - 2), "g": x[0] ** 2 + x[1]}
    options = QUIET | {"ipopt": IPOPT | {"obj_scaling_factor": -2}}
    inputs = {"ubx": [5, 0.25], "ubg": 1}
    expected = ca.nlpsol("S", "ipopt", problem, options)(**inputs)
    found = nlpsol("S", "ntt_prp", problem, options)(**inputs)
    for key in ("x", "f", "lam_g", "lam_x"):
        assert_close(found[key], expected[key], 6)


def build_tracking_problem():
    """Return an Opti with the solution x = p, then x and p."""
    opti = ca.Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 4 + (x - p) ** 2)
    opti.set_value(p, 2)
    return opti, x, p


STACK_ACCESSORS = {
    "solution.opti": lambda opti, solution: solution.opti,
    "solution.opti.copy": lambda opti, solution: solution.opti.copy(),
    "solution.opti.debug": lambda opti, solution: solution.opti.debug,
    "solution.opti.advanced": lambda opti, solution: solution.opti.advanced,
    "opti.copy": lambda opti, solution: opti.copy(),
    "opti.debug": lambda opti, solution: opti.debug,
    "opti.advanced": lambda opti, solution: opti.advanced,
}


@pytest.mark.parametrize("accessor", STACK_ACCESSORS)
@pytest.mark.filterwarnings("error")
def test_copy_of_solved_stack_solves_with_the_same_solver_and_options(accessor):
    opti, x, p = build_tracking_problem()
    with as_ipopt():
        opti.solver("ipopt", QUIET, {"print_level": 0, "max_iter": 30})
        solution = opti.solve()
        copied = STACK_ACCESSORS[accessor](opti, solution)
        assert copied.value(x) == pytest.approx(2)
        copied.set_value(p, 6)
        assert copied.solve().value(x) == pytest.approx(6)
        assert "message" in copied.stats()  # Ipopt's stats have no such key
        assert copied.to_function("track", [p], [x])(4) == pytest.approx(4)

        opti.solver("ipopt", QUIET, {"print_level": 0, "max_iter": 0})
        copied = STACK_ACCESSORS[accessor](opti, opti.solve_limited())
        with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
            copied.solve()
    assert solution.value(x) == pytest.approx(2)


@pytest.mark.parametrize("accessor", STACK_ACCESSORS)
def test_copy_of_solved_stack_uses_ipopt_after_the_block(accessor):
    opti, x, p = build_tracking_problem()
    with as_ipopt():
        opti.solver("ipopt", QUIET, IPOPT)
        solution = opti.solve()
    copied = STACK_ACCESSORS[accessor](opti, solution)
    copied.set_value(p, 6)
    assert copied.solve().value(x) == pytest.approx(6)
    assert "message" not in copied.stats()


@pytest.mark.parametrize("accessor", STACK_ACCESSORS)
@pytest.mark.filterwarnings("error")
def test_copy_has_no_solver_after_solve_opti(accessor):
    opti, x, p = build_tracking_problem()
    copied = STACK_ACCESSORS[accessor](opti, solve_opti(opti, "ntt_prp", QUIET))
    copied.set_value(p, 6)
    with pytest.raises(RuntimeError, match="You must call 'solver'"):
        copied.solve()
    assert solve_opti(copied, "ntt_prp", QUIET).value(x) == pytest.approx(6)


def test_copy_of_solution_does_not_expose_the_placeholder_solver():
    opti, x, _ = build_tracking_problem()
    solution = ca.OptiSol(solve_opti(opti, "ntt_prp", QUIET))
    assert solution.value(x) == pytest.approx(2)
    with pytest.raises(RuntimeError, match="You must call 'solver'"):
        solution.opti.solve()
