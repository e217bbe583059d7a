"""One random problem through each front end and through Ipopt, with answers in common terms."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter
from scipy.optimize import Bounds, NonlinearConstraint

import cgbackend
import cgbackend_pyomo  # noqa: F401  (registers the solvers)
from benchmarks.stress.problem import Finding, RandomProblem
from cgbackend.backend import Vector, resolve_options, solve
from cgbackend_ampl import read_nl
from cgbackend_bench.harness import flat
from cgbackend_bench.problems.algebra import PyomoBackend, Vec
from cgbackend_casadi import nlpsol

#: Up to this many variables, `minimize` gets dense matrices, and may get no Hessian.
SMALL = 100

# Each front end's words for the three verdicts: the core's, Pyomo's and Ipopt's.
_CLAIMS = {
    "converged": Finding.SOLVED,
    "acceptable": Finding.SOLVED,
    "optimal": Finding.SOLVED,
    "Solve_Succeeded": Finding.SOLVED,
    "Solved_To_Acceptable_Level": Finding.SOLVED,
    "infeasible": Finding.INFEASIBLE,
    "Infeasible_Problem_Detected": Finding.INFEASIBLE,
    "unbounded": Finding.UNBOUNDED,
    "Diverging_Iterates": Finding.UNBOUNDED,
}


class Setting(NamedTuple):
    """The method, and which of a front end's two forms of input to use."""

    method: str
    #: Pose it the other way: with Hessians to minimize, in SX to nlpsol, and as the maximum of
    #: -f to Pyomo and in the .nl file.
    alternative: bool


class TrialAnswer(NamedTuple):
    """Of the minimisation, with row multipliers in CasADi's signs."""

    status: str
    message: str
    objective: float
    x: Vector
    multipliers: Vector

    @property
    def claim(self) -> Finding:
        return _CLAIMS.get(self.status, Finding.NONE)


def time_limit(problem: RandomProblem) -> float:
    """Return the seconds for one solve, tens or hundreds of times what it needs."""
    return 10.0 + problem.x0.size / 2000


def _options(problem: RandomProblem) -> dict[str, float]:
    return {"max_wall_time": time_limit(problem)}


def through_minimize(problem: RandomProblem, setting: Setting) -> TrialAnswer:
    small = problem.x0.size <= SMALL
    nlp = problem.scalar_nlp if small else problem.nlp
    weights = type(nlp.x).sym("weights", nlp.lbg.size)

    def vector(value: Any) -> Callable[[Vector], Vector]:
        function = ca.Function("callback", [nlp.x], [value])
        return lambda x: flat(function(x))

    def matrix(value: Any, *others: Any) -> Callable[..., Any]:
        function = ca.Function("callback", [nlp.x, *others], [value])
        return lambda *at: function(*at).full() if small else function(*at).sparse()

    f, constraints = vector(nlp.f), []
    exact = setting.alternative or not small
    if problem.rows:
        curvature = matrix(ca.hessian(ca.dot(weights, nlp.g), nlp.x)[0], weights) if exact else None
        jacobian = matrix(ca.jacobian(nlp.g, nlp.x))
        constraints = [NonlinearConstraint(vector(nlp.g), nlp.lbg, nlp.ubg, jacobian, curvature)]
    result = cgbackend.minimize(
        lambda x: f(x).item(),
        nlp.x0,
        method=setting.method,
        jac=vector(ca.gradient(nlp.f, nlp.x)),
        hess=matrix(ca.hessian(nlp.f, nlp.x)[0]) if exact else None,
        bounds=Bounds(nlp.lbx, nlp.ubx),
        constraints=constraints,
        options=_options(problem),
    )
    return TrialAnswer(str(result.status), result.message, result.fun, result.x, result.multipliers)


def _model(problem: RandomProblem, maximize: bool) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(problem.x0.size))
    for i, variable in model.x.items():
        variable.bounds = problem.lower[i], problem.upper[i]
        variable.set_value(problem.x0[i], skip_validation=True)
    x = Vec(PyomoBackend.array(list(model.x.values())), PyomoBackend(model))
    f = problem.objective(x).data[0]
    sense = pyo.maximize if maximize else pyo.minimize
    model.objective = pyo.Objective(expr=-f if maximize else f, sense=sense)
    model.rows = pyo.ConstraintList(starting_index=0)
    for body, *limits in problem.rows:
        for value, lower, upper in zip(body(x).data, *map(np.atleast_1d, limits), strict=True):
            model.rows.add((value, lower) if lower == upper else (lower, value, upper))
    return model


def through_pyomo(problem: RandomProblem, setting: Setting) -> TrialAnswer:
    model = _model(problem, maximize=setting.alternative)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory(setting.method)
    results = solver.solve(model, options=_options(problem), load_solutions=False)
    if len(results.solution) and results.solver.status != pyo.SolverStatus.error:
        with LoggingIntercept(module="pyomo.core"):  # it warns of every status but ok
            model.solutions.load_from(results)
    sign = -1 if setting.alternative else 1
    return TrialAnswer(
        str(results.solver.termination_condition),
        str(results.solver.message),
        sign * pyo.value(model.objective),
        np.array([variable.value for variable in model.x.values()], dtype=float),
        -sign * np.array([model.dual.get(row, np.nan) for row in model.rows.values()]),
    )


def through_nl(problem: RandomProblem, setting: Setting) -> TrialAnswer:
    model = _model(problem, maximize=setting.alternative)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w", newline="") as file:
            written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
        posed = read_nl(path).problem()
    result = solve(posed, resolve_options(setting.method, _options(problem)))
    x, multipliers = problem.x0.copy(), np.zeros(problem.row_count)
    x[[variable.index() for variable in written.variables]] = result.x
    multipliers[[row.index() for row in written.constraints]] = result.multipliers
    return TrialAnswer(str(result.status), result.message, result.fun, x, multipliers)


def _called(solver: Any, inputs: dict[str, Vector]) -> TrialAnswer:
    result, stats = solver(**inputs), solver.stats()
    point = float(result["f"]), flat(result["x"]), flat(result["lam_g"])
    return TrialAnswer(stats["return_status"], stats.get("message", ""), *point)


def through_nlpsol(problem: RandomProblem, setting: Setting) -> TrialAnswer:
    nlp = problem.scalar_nlp if setting.alternative else problem.nlp
    options = {setting.method: {**_options(problem), "print_level": 0}, "print_time": False}
    return _called(nlpsol("S", setting.method, nlp.graph, options), nlp.inputs)


def through_ipopt(problem: RandomProblem, _: Setting) -> TrialAnswer:
    nlp = problem.scalar_nlp
    own = {**_options(problem), "print_level": 0, "sb": "yes"}
    options = {"ipopt": own, "print_time": False, "show_eval_warnings": False}
    return _called(ca.nlpsol("S", "ipopt", nlp.graph, options), nlp.inputs)


PEER = "Ipopt"
SOLVERS: dict[str, Callable[[RandomProblem, Setting], TrialAnswer]] = {
    "minimize": through_minimize,
    "Pyomo": through_pyomo,
    "nlpsol": through_nlpsol,
    ".nl": through_nl,
    PEER: through_ipopt,
}
