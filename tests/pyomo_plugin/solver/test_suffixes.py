"""Multipliers: their signs, where they are stored, and the suffixes that go in."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

from cgbackend_pyomo._translate.translation import translate
from pyomo_models import hs071, one_variable, projection, solve, solve_optimally

SENSES = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])


def parabola(sense, **declaration):
    m = one_variable(lambda x: int(sense) * x**2, sense, **declaration)
    for name in ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@FACTORIES
@SENSES
@pytest.mark.parametrize(
    "relation, dual",
    [
        (lambda x: x >= 3, 6),
        (lambda x: x <= -1, -2),
        (lambda x: x == 1, 2),
        (lambda x: (1, x, 4), 2),
        (lambda x: 2 - x <= x, -1),
        (lambda x: x >= -1, 0),
    ],
)
def test_sign_of_a_dual(factory, sense, relation, dual):
    m = parabola(sense)
    m.c = pyo.Constraint(expr=relation(m.x))
    factory("ntt_prp").solve(m)
    assert m.dual[m.c] == pytest.approx(int(sense) * dual, rel=1e-8, abs=0)
    assert m.rc[m.x] == 0


@FACTORIES
@SENSES
@pytest.mark.parametrize(
    "bounds, lower, upper", [((1, None), [2], []), ((None, -1), [], [-2]), ((1, 3), [2], [0])]
)
def test_sign_of_a_bound_multiplier(factory, sense, bounds, lower, upper):
    m = parabola(sense, bounds=bounds)
    factory("ntt_prp").solve(m)
    assert [int(sense) * z for z in m.ipopt_zL_out.values()] == lower
    assert [int(sense) * z for z in m.ipopt_zU_out.values()] == upper
    assert int(sense) * m.rc[m.x] == sum(lower + upper)


@SENSES
def test_against_ipopt(sense, ipopt_executable):
    ours, theirs = hs071(), hs071()
    for m in (ours, theirs):
        m.f.expr, m.f.sense = int(sense) * m.f.expr, sense
    solve_optimally(ours)
    pyo.SolverFactory("ipopt", executable=ipopt_executable).solve(theirs, options={"tol": 1e-11})
    assert ours.x.get_values() == pytest.approx(theirs.x.get_values(), abs=1e-6)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        tables = [{c.name: y for c, y in m.component(name).items()} for m in (ours, theirs)]
        assert tables[0] == pytest.approx(tables[1], abs=1e-6)


def test_the_top_suffix_takes_all_duals_and_is_cleared():
    m = pyo.ConcreteModel()
    m.part = projection()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve_optimally(m)
    assert (m.dual[m.part.c], len(m.part.dual)) == (pytest.approx(-2), 0)
    m.part.c.deactivate()
    solve_optimally(m)
    assert len(m.dual) == 0


@SENSES
def test_a_warm_start_script_for_ipopt(sense):
    m = hs071()
    m.f.expr, m.f.sense = int(sense) * m.f.expr, sense
    m.dual.direction = pyo.Suffix.IMPORT_EXPORT
    cold = solve_optimally(m)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        m.component(f"ipopt_z{side}_in").update(m.component(f"ipopt_z{side}_out"))
    assert translate(m).problem().multipliers == pytest.approx([-0.55229366, 0.16146857])
    warm = solve_optimally(m, options={"warm_start_init_point": "yes"})
    assert warm.solver.iterations <= 1 < cold.solver.iterations


def scaled():
    m = hs071()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.set_value(m.x, 10, expand=False)
    m.scaling_factor.update([(m.x[2], 0.5), (m.sphere, 0.01), (m.f, 100)])
    return m


def test_scaling_factors_are_passed_on_and_results_are_unscaled():
    m, plain = scaled(), hs071()
    problem = translate(m).problem(user_scaling=True)
    assert list(problem.variable_scale) == [10, 10, 0.5, 10]
    assert (list(problem.row_scale), problem.objective_scale) == ([1, 0.01], 100)
    solve_optimally(m, options={"nlp_scaling_method": "user-scaling"})
    solve_optimally(plain)
    assert m.x.get_values() == pytest.approx(plain.x.get_values())
    assert list(m.dual.values()) == pytest.approx(list(plain.dual.values()))
    assert m.ipopt_zL_out[m.x[0]] == pytest.approx(plain.ipopt_zL_out[plain.x[0]])


def test_scaling_factors_count_only_when_asked_for():
    m = scaled()
    m.scaling_factor[m.sphere] = 0
    with pytest.raises(ValueError, match="scaling_factor of 'sphere'"):
        solve(m, options={"nlp_scaling_method": "user-scaling"})
    solve_optimally(m)
