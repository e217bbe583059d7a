import gc
import weakref

import casadi as ca
import numpy as np
import pytest

from casadi_problems import IPOPT, assert_close
from cgbackend_casadi import solve_opti
from cgbackend_casadi._solver import opti as _opti

QUIET = {"print_time": False}


def stack(scaled=False):
    opti = ca.Opti()
    x, _unused, y, p = opti.variable(2), opti.variable(), opti.variable(), opti.parameter()
    opti.minimize((x[0] - p) ** 2 + (x[1] - 2) ** 2 + y**2 + x[0] * y)
    rows = [ca.sumsqr(x) <= 2, y >= p / 4, x[0] - x[1] == 0.2 * y, opti.bounded(-9, x, 9)]
    for row in rows:
        opti.subject_to(row, 7 if scaled else 1)
    if scaled:
        opti.set_linear_scale(x, 10, 3)
        opti.minimize(opti.f, 5)
    opti.set_value(p, 2)
    opti.set_initial(x, [0.5, 0.5])
    return opti, x, p, ca.veccat(x, y, opti.f, opti.lam_g, *map(opti.dual, rows))


def by_ipopt(opti):
    twin = opti.copy()
    twin.solver("ipopt", QUIET, IPOPT)
    return twin.solve()


@pytest.mark.parametrize("scaled", [False, True])
def test_values_and_duals_match_ipopt(scaled, capfd):
    opti, _, _, everything = stack(scaled)
    solution = solve_opti(opti, "ntt_prp", QUIET, {"tol": 1e-10})
    assert capfd.readouterr() == ("", "")
    assert type(solution) is ca.OptiSol
    expected = by_ipopt(opti).value(everything)
    for source in (solution, opti, opti.debug):
        assert_close(source.value(everything), expected)
    assert solution.stats()["success"]
    assert opti.stats()["iter_count"] == solution.stats()["iter_count"] > 0
    assert opti.return_status() == "Solve_Succeeded"


def test_repeated_solves_reuse_the_graph_but_are_never_stale():
    opti, x, p, everything = stack()
    first = solve_opti(opti, opts=QUIET)
    before, graph = first.value(everything), _opti._translations[opti].graph
    opti.set_value(p, 1)
    opti.set_initial(x, first.value(x))
    opti.set_initial(opti.lam_g, first.value(opti.lam_g))
    assert_close(
        solve_opti(opti, opts=QUIET).value(everything), by_ipopt(opti).value(everything), 7
    )
    assert _opti._translations[opti].graph is graph
    for change in (
        lambda: opti.subject_to(x[1] <= 0.1),
        lambda: opti.minimize(opti.f + 9 * x[0]),
        lambda: opti.set_linear_scale(x, 3, 1),
    ):
        change()
        assert_close(solve_opti(opti, opts=QUIET).value(x), by_ipopt(opti).value(x), 7)
    assert_close(first.value(everything), before, 15)


@pytest.mark.filterwarnings("ignore:Options given to opti.solver")
def test_the_stack_is_left_usable_and_can_be_freed():
    opti, *_ = stack()
    opti.solver("ipopt", QUIET, IPOPT)
    solve_opti(opti, opts=QUIET)
    graph = weakref.ref(_opti._translations[opti].graph)
    opti.solve()
    assert "cgbackend_status" not in opti.stats()
    del opti
    gc.collect()
    assert graph() is None


def test_failure_raises_and_limits_may_be_accepted():
    opti, x, _, _ = stack()
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        solve_opti(opti, "ntt_prp", QUIET, {"max_iter": 0})
    assert_close(opti.debug.value(x), [0.5, 0.5])
    assert not solve_opti(opti, "ntt_prp", QUIET, {"max_iter": 0}, limited=True).stats()["success"]
    opti.subject_to(x[0] >= 5)
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        solve_opti(opti, opts=QUIET, limited=True)


def test_callback():
    opti, x, _, _ = stack()
    seen = []
    opti.callback(lambda i: seen.append((i, opti.debug.value(x))))
    solution = solve_opti(opti, opts=QUIET)
    assert [i for i, _ in seen] == list(range(solution.stats()["iter_count"] + 1))
    assert_close(seen[0][1], [0.5, 0.5])


def test_without_constraints_or_without_an_objective():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x - 3) ** 2)
    assert_close(solve_opti(opti, opts=QUIET).value(x), 3)
    opti = ca.Opti()
    x = opti.variable()
    opti.subject_to([x == 2, 2 * x == 4, 3 * x == 6])
    assert_close(solve_opti(opti, opts=QUIET).value(x), 2)


def test_a_start_that_is_singular_on_its_bound():
    opti = ca.Opti()
    x = opti.variable(3)
    opti.minimize(ca.sum1(10 * x - ca.log(x)))
    opti.subject_to(x >= 0)
    assert_close(solve_opti(opti, opts=QUIET).value(x), np.full(3, 0.1))


def test_refusals():
    conic = ca.Opti("conic")
    conic.minimize(conic.variable() ** 2)
    with pytest.raises(RuntimeError, match="conic"):
        solve_opti(conic)
    opti, x, _, _ = stack()
    opti.subject_to(x[0] <= opti.parameter())
    with pytest.raises(RuntimeError, match="forgotten to assign a value"):
        solve_opti(opti)
    opti, x, _, _ = stack()
    opti.set_domain(x, "integer")
    with pytest.raises(RuntimeError, match=rf"(?s)discrete.*{x.name()}"):
        solve_opti(opti)
