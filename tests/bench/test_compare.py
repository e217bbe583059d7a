import casadi
import pyomo.environ as pyo
import pytest

import cgbackend_pyomo  # noqa: F401
from bench_support import projection
from cgbackend_bench import compare


def both_reach(comparison, objective):
    for run in (comparison.ours, comparison.ipopt):
        assert run.solved and run.claimed, str(comparison)
        assert run.objective == pytest.approx(objective, abs=1e-6)


def state(model):
    variables = [(v.value, v.stale, v.fixed) for v in model.component_data_objects(pyo.Var)]
    return variables, list(model.dual.values()), sorted(vars(model)), len(model.solutions)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("route", ["CasADi", "executable"])
def test_a_pyomo_model_is_compared_and_left_as_it_was(request, capfd, sense, route):
    if route == "executable":
        request.getfixturevalue("ipopt_executable")
    model = projection(sense)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.dual[model.row] = -0.5 * sense
    before = state(model)
    comparison = compare(model, executable=route == "executable")
    both_reach(comparison, 2 * sense)
    assert route in comparison.ipopt.solver
    assert state(model) == before
    assert capfd.readouterr() == ("", "")


def test_no_executable_is_needed(monkeypatch):
    monkeypatch.setenv("PATH", "")
    comparison = compare(projection())
    both_reach(comparison, 2)
    assert "CasADi" in comparison.ipopt.solver


def test_an_infeasible_model_fails_for_both():
    model = projection()
    model.other = pyo.Constraint(expr=(model.x + model.y) ** 3 >= 27)
    comparison = compare(model)
    for run in (comparison.ours, comparison.ipopt):
        assert not (run.solved or run.claimed)
    assert comparison.ours.message in str(comparison)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_casadi_dict_and_function(kind):
    x, p = kind.sym("x", 2), kind.sym("p", 2)
    f, g = casadi.sumsqr(x - p), x[0] + x[1]
    both_reach(compare({"x": x, "p": p, "f": f, "g": g}, p=[1, 2], ubg=1), 2)
    function = casadi.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"])
    both_reach(compare(function, "hz", p=[1, 2], ubg=1), 2)


def test_opti():
    opti = casadi.Opti()
    x, limit = opti.variable(2), opti.parameter()
    opti.minimize(casadi.sumsqr(x - casadi.DM([1, 2])))
    opti.subject_to(x[0] + x[1] <= limit)
    opti.set_value(limit, 1)
    both_reach(compare(opti), 2)


def test_bad_arguments():
    with pytest.raises(TypeError, match="not int"):
        compare(3)
    with pytest.raises(ValueError, match="x0: only a CasADi problem"):
        compare(projection(), x0=1)
    with pytest.raises(ValueError, match="max_iter"):
        compare(projection(), options={"max_itr": 1})
