"""Packages that call an NLP solver on the user's behalf."""

import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.incidence_analysis import solve_strongly_connected_components
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.initialization import solve_consistent_initial_conditions
from pyomo.gdp import Disjunction

from cgbackend_pyomo import as_ipopt
from pyomo_models import one_variable, solve_optimally


def test_multistart():
    m = one_variable(lambda x: (x**2 - 1) ** 2 + 0.3 * x, bounds=(-2, 2), initialize=1)
    pyo.SolverFactory("multistart").solve(
        m, solver="ntt_prp", strategy="rand_distributed", iterations=25
    )
    assert m.x.value == pytest.approx(min(np.roots([4, 0, -4, 0.3])))


@pytest.mark.parametrize("algorithm", ["enumerate", "loa", "ric"])
def test_gdpopt(algorithm):
    settings = {}
    if algorithm != "enumerate":
        pytest.importorskip("highspy")
        settings = {"mip_solver": "appsi_highs", "init_algorithm": "no_init"}
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9), initialize=1), pyo.Var(bounds=(-9, 9), initialize=1)
    m.f = pyo.Objective(expr=-m.x)
    m.choice = Disjunction(
        expr=[
            [m.x**2 + m.y**2 <= 1],
            [(m.x - 2) ** 2 + m.y**2 <= 4],
            [m.x**2 + m.y**2 <= 1, m.x >= 2],
            [m.x <= -5, m.y**2 <= 1],  # never tried: GDPopt fails if HiGHS runs out of choices
        ]
    )
    results = pyo.SolverFactory(f"gdpopt.{algorithm}").solve(m, nlp_solver="ntt_prp", **settings)
    assert results.solver.termination_condition == "optimal"
    assert (m.x.value, m.y.value) == pytest.approx((4, 0), abs=1e-6)


def test_mindtpy():
    pytest.importorskip("highspy")
    m = pyo.ConcreteModel()
    m.k, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    m.f = pyo.Objective(expr=(m.k - 2.4) ** 2 + (m.x - m.k) ** 2)
    m.c = pyo.Constraint(expr=m.x**2 <= 3)
    with as_ipopt():
        pyo.SolverFactory("mindtpy").solve(m, mip_solver="appsi_highs", nlp_solver="ipopt")
    assert (m.k.value, m.x.value) == pytest.approx((2, math.sqrt(3)))


def test_trust_region():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    m.black_box = pyo.ExternalFunction(lambda a: 2 * a + 1, lambda a, _: [2])
    m.c = pyo.Constraint(expr=m.y == m.black_box(m.x))
    m.f = pyo.Objective(expr=m.x**2 + m.y**2)
    solved = pyo.SolverFactory("trustregion").solve(m, [m.x], solver="ntt_prp")
    assert solved.x.value == pytest.approx(-0.4)


def regulator():
    """Minimise the integral of x^2 + u^2 with x' = u and x(0) = 1. The optimum is tanh(1)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.slope = DerivativeVar(m.x)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.slope[t] == m.u[t])
    m.x[0].fix(1)
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=200)
    return m


def test_dae():
    m = regulator()
    m.f = pyo.Objective(expr=m.cost)
    solve_optimally(m)
    assert pyo.value(m.f) == pytest.approx(math.tanh(1), rel=0.01)


def test_dae_consistent_initial_conditions():
    m = regulator()
    m.u.fix(0.25)
    solve_consistent_initial_conditions(m, m.t, pyo.SolverFactory("ntt_prp"))
    assert m.slope[0].value == pytest.approx(0.25)


def test_strongly_connected_components():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), initialize=dict(enumerate([2.5, 0.5, 1, 1])))
    m.rows = pyo.ConstraintList()
    for relation in (
        x[0] * x[1] == 2,
        x[0] + x[1] == 3,
        x[2] + x[3] == x[0],
        x[2] ** 3 == x[3] + 8,
    ):
        m.rows.add(relation)
    results = solve_strongly_connected_components(m, solver=pyo.SolverFactory("ntt_prp"))
    assert [pyo.check_optimal_termination(r) for r in results] == [True, True]
    assert [v.value for v in x.values()] == pytest.approx([2, 1, 2, 0], abs=1e-7)


class Decay(Experiment):
    """One measurement of y = exp(-k t)."""

    def __init__(self, time, measured):
        self.time, self.measured = time, measured

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.k, m.t, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0.1, 9)), pyo.Var(initialize=0.5)
        m.k.fix(0.5)
        m.t.fix(self.time)
        m.law = pyo.Constraint(expr=m.y == pyo.exp(-m.k * m.t))
        for name, component, value in (
            ("experiment_outputs", m.y, self.measured),
            ("measurement_error", m.y, 0.1),
            ("experiment_inputs", m.t, None),
            ("unknown_parameters", m.k, 0.5),
        ):
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
            m.component(name)[component] = value
        return m


@pytest.mark.filterwarnings("ignore:ntt_prp ignores")
def test_parmest():
    times = np.array([1.0, 2, 3])
    estimator = parmest.Estimator([Decay(t, math.exp(-0.7 * t)) for t in times], obj_function="SSE")
    with as_ipopt():
        _, theta = estimator.theta_est()
    assert theta["k"] == pytest.approx(0.7)
    information = sum((times * np.exp(-0.7 * times) / 0.1) ** 2)
    covariance = estimator.cov_est(solver="ntt_prp")
    assert covariance.loc["k", "k"] == pytest.approx(1 / information, rel=1e-3)


def test_design_of_experiments():
    design = DesignOfExperiments(
        experiment=Decay(1.0, None),
        objective_option="determinant",
        solver=pyo.SolverFactory("ntt_prp"),
    )
    design.run_doe()
    assert design.results["Experiment Design"] == pytest.approx([2], rel=1e-3)  # t = 1 / k


def test_as_ipopt_restores_both_factories_after_an_error():
    factories = pyo.SolverFactory, NewFactory
    before = [factory.get_class("ipopt") for factory in factories]
    with pytest.raises(LookupError), as_ipopt("hz"):
        assert [factory("ipopt").name for factory in factories] == ["hz", "hz"]
        raise LookupError
    with pytest.raises(ValueError, match="Unknown method"), as_ipopt("hzz"):
        pass
    assert [factory.get_class("ipopt") for factory in factories] == before


def test_a_sweep_on_a_dask_scheduler(monkeypatch):
    distributed = pytest.importorskip("distributed")
    example = Path(__file__).parents[3] / "examples" / "dask_sweep.py"
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        monkeypatch.setattr(sys, "argv", [str(example), cluster.scheduler_address])
        names = runpy.run_path(str(example), run_name="__main__")
    local = [names["solve_case"](pyo.SolverFactory("ntt_prp"), w) for w in names["WEIGHTS"]]
    assert all(pyo.check_optimal_termination(results) for results, _, _ in names["cases"])
    remote = [case[1:] for case in names["cases"]]
    np.testing.assert_allclose(remote, [case[1:] for case in local], rtol=1e-5)
