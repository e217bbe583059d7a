"""`solve_opti`: Opti only runs compiled plugins, so its steps are taken from outside."""

import warnings
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import casadi
import numpy as np

from cgbackend.stand_in import StandIn
from cgbackend_casadi._graph.conversions import to_dm, to_numpy
from cgbackend_casadi._graph.forms import SetupError
from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK, Graph
from cgbackend_casadi._solver.engine import Engine, Source, check_limits
from cgbackend_casadi._solver.listener import Arrays
from cgbackend_casadi._solver.nlpsol import build_graph
from cgbackend_casadi._solver.opti_names import row_name, variable_name
from cgbackend_casadi._solver.opti_state import (
    SolverChoice,
    choice_of,
    pass_on,
    show_stats,
    state_of,
)
from cgbackend_casadi._solver.settings import Settings, read_settings


class _Translation(NamedTuple):
    """A graph, with everything that it was made from."""

    expressions: list[casadi.MX]
    scales: list[Any]
    choices: tuple[Any, ...]
    graph: Graph
    source: Source


_translations: weakref.WeakKeyDictionary[casadi.Opti, _Translation] = weakref.WeakKeyDictionary()


def solve_opti(
    opti: casadi.Opti,
    solver: str = "ntt_prp",
    opts: Mapping[str, Any] | None = None,
    solver_opts: Mapping[str, Any] | None = None,
    *,
    limited: bool = False,
) -> casadi.OptiSol:
    """Stand in for `opti.solver(solver, opts, solver_opts)` followed by `opti.solve()`.

    A failure raises RuntimeError, and leaves the last point in `opti.debug.value`. With `limited`,
    reaching a limit is no failure, as in `opti.solve_limited()`.
    """
    if not isinstance(opti, casadi.Opti):
        raise SetupError(f"Expected a casadi.Opti, not {type(opti).__name__}.")
    # Looking is dear, and a loop of solves seldom changes the solver.
    choice = state_of(opti).choice if opti in _translations else choice_of(opti)
    own = {solver: solver_opts} if solver_opts else None
    return solve_stack(opti, opti_settings(solver, choice, opts, own), limited)


def opti_settings(solver: str | StandIn, choice: SolverChoice | None, *overrides: Any) -> Settings:
    """Combine what `opti.solver` was given with later options, and warn of what is lost."""
    layers: list[Any] = []
    if choice is not None and choice.has_hidden_options:
        warnings.warn(
            "Options given to opti.solver are not used, since CasADi does not reveal them. "
            "Call cgbackend_casadi.register() before opti.solver, or give them to solve_opti.",
            stacklevel=4,
        )
    elif choice is not None and choice.name in ("ipopt", solver):
        layers = [choice.opts, {choice.name: choice.solver_opts}]
    elif choice is not None and (choice.opts or choice.solver_opts):
        message = f"The options given to opti.solver are not used: they are for {choice.name}."
        warnings.warn(message, stacklevel=4)
    # Opti has no use for lam_p.
    return replace(read_settings(solver, *layers, *overrides), calc_lam_p=False)


def prepared(shared: casadi.OptiAdvanced) -> casadi.OptiAdvanced:
    """Bring the stack to where Opti would call its solver, with `arg()` as the inputs."""
    if shared.problem_dirty():
        shared.bake()
    _refuse_integers(shared)
    shared.solve_prepare()
    return shared


def solve_stack(opti: casadi.Opti, settings: Settings, limited: bool) -> casadi.OptiSol:
    settings = replace(settings, error_on_fail=False)  # raised below, once the point is stored
    with SYMBOLIC_LOCK:
        shared = prepared(casadi.OptiAdvanced(opti))  # unlike opti.advanced, not a copy
        inputs = _inputs(shared)
        graph, source = _graph(opti, shared, settings)
        names = partial(variable_name, shared), partial(row_name, shared)
        engine = Engine("solver", graph, settings, Source(*names, *source[2:]))
        check_limits(inputs)
        solution = _blank_solution(opti, shared)
        snapshot = pass_on(opti, casadi.Opti.copy(opti))
    callback: Any = getattr(opti, "_fh", None)  # where `opti.callback` keeps its argument

    def notify(iteration: int, outputs: Arrays) -> bool:
        shared.res(_point(outputs))
        callback(iteration)
        return False

    outputs, stats = engine.solve(inputs, None if callback is None else notify)
    point = _point(outputs)
    shared.res(point)
    show_stats(opti, stats)
    if not (stats["success"] or (limited and stats["unified_return_status"].endswith("LIMITED"))):
        raise RuntimeError(
            f"Solver failed: return_status is '{stats['return_status']}'. {stats['message']} "
            "opti.debug.value gives the last point."
        )
    for stack in (solution.opti, snapshot):
        casadi.OptiAdvanced(stack).res(point)
    show_stats(snapshot, stats)
    solution.stats = stats.copy
    # `solution.opti` calls `_opti`. Only `snapshot` has the user's solver.
    solution._opti = lambda: snapshot
    return solution


def _refuse_integers(shared: casadi.OptiAdvanced) -> None:
    for variable in shared.active_symvar(casadi.OPTI_VAR):
        if shared.get_meta(variable).domain != casadi.OPTI_DOMAIN_REAL:
            raise SetupError(
                f"No integer support, but this is discrete: {shared.describe(variable)}"
            )


def _inputs(shared: casadi.OptiAdvanced) -> Arrays:
    """Opti states bounds as rows of g. The core turns those back into bounds."""
    inputs = {name: to_numpy(value) for name, value in shared.arg().items()}
    return inputs | {"lbx": np.full(shared.nx, -np.inf), "ubx": np.full(shared.nx, np.inf)}


def _point(outputs: Arrays) -> dict[str, casadi.DM]:
    return {name: to_dm(outputs[name]) for name in ("x", "lam_g")}


def scaled_problem(shared: casadi.OptiAdvanced) -> dict[str, casadi.MX]:
    """Return the problem that `arg` and `res` refer to."""
    x, f, g = shared.x, shared.f, shared.g
    x_scale, x_offset = shared.x_linear_scale, shared.x_linear_scale_offset
    if not (x_scale.is_one() and x_offset.is_zero()):
        f, g = casadi.substitute([f, g], [x], [x * x_scale + x_offset])
    if not shared.g_linear_scale.is_one():
        g = g / shared.g_linear_scale
    return {"x": x, "p": shared.p, "f": f / shared.f_linear_scale, "g": g}


def _graph(
    opti: casadi.Opti, shared: casadi.OptiAdvanced, settings: Settings
) -> tuple[Graph, Source]:
    """Translate the scaled problem, or reuse the last translation while it is unchanged."""
    expressions = [shared.x, shared.p, shared.f, shared.g]
    factors = shared.x_linear_scale, shared.x_linear_scale_offset, shared.g_linear_scale
    scales = [*map(to_numpy, factors), shared.f_linear_scale]
    choices = (settings.expand, settings.derivatives, settings.jit)
    old = _translations.get(opti)
    if (
        old is not None
        and old.choices == choices
        and all(map(casadi.is_equal, old.expressions, expressions, strict=True))
        and all(map(np.array_equal, old.scales, scales, strict=True))
    ):
        return old.graph, old.source._replace(seconds=0.0)
    graph, source = build_graph(scaled_problem(shared), settings)
    _translations[opti] = _Translation(expressions, scales, choices, graph, source)
    return graph, source


def _blank_solution(opti: casadi.Opti, shared: casadi.OptiAdvanced) -> casadi.OptiSol:
    """Return an OptiSol to overwrite.

    Only a solve makes an OptiSol. So a copy of the stack is solved for no iterations, with
    derivatives that are all zero, which never evaluates or differentiates the model.
    """
    n, m, mx = shared.nx, shared.ng, casadi.MX
    x, p, weights = mx.sym("x", n), mx.sym("p", shared.np), mx.sym("weights", m)
    first = [mx(0), mx.zeros(n), mx.zeros(m), mx(m, n)]
    options = {
        "jac_fg": casadi.Function("jac_fg", [x, p], first),
        "hess_lag": casadi.Function("hess_lag", [x, p, mx.sym("weight"), weights], [mx(n, n)]),
        "max_iter": 0,
        "no_nlp_grad": True,
        "qpsol": "qrqp",
        "qpsol_options": {"print_header": False},
        **dict.fromkeys(("calc_f", "calc_g", "calc_lam_p", "calc_lam_x"), False),
        **dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False),
    }
    twin = casadi.Opti.copy(opti)
    twin.solver("sqpmethod", options)
    try:
        solution = twin.solve_limited()
    except RuntimeError as error:
        if "Plugin 'sqpmethod' is not found" in str(error):
            raise SetupError("Use casadi.Opti(), as for Ipopt, not Opti('conic').") from None
        raise
    # With zero derivatives any point is stationary, so that solver must never run again.
    solution.opti.solver("")
    return solution
