"""`opti.to_function`: a stack's solve as a Function of some of its symbols."""

from collections.abc import Sequence
from typing import Any

import casadi

from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK
from cgbackend_casadi._solver.nlpsol import SolverFunction
from cgbackend_casadi._solver.opti import prepared, scaled_problem
from cgbackend_casadi._solver.settings import Settings


def to_function(
    opti: casadi.Opti, settings: Settings, name: str, arguments: Any, results: Any, *rest: Any
) -> casadi.Function:
    """An argument gives a parameter its value, or a variable or a dual its start.

    `rest` is what `casadi.Function` takes next: the names of inputs and outputs, and options.
    """
    if isinstance(arguments, dict):  # one dict of all expressions, then the two lists of names
        named, names_in, (names_out, *options) = arguments, results, rest
        arguments, results = ([named[key] for key in keys] for keys in (names_in, names_out))
        rest = (names_in, names_out, *options)
    with SYMBOLIC_LOCK:
        stack = casadi.OptiAdvanced(casadi.Opti.copy(opti))
        arguments = [casadi.MX(argument) for argument in arguments]
        for k, argument in enumerate(arguments):
            if not argument.is_valid_input():
                raise RuntimeError(f"Argument {k} is not purely symbolic.")
        given = [symbol for argument in arguments for symbol in argument.primitives()]
        for symbol in given:
            if stack.get_meta(symbol).type == casadi.OPTI_PAR:
                stack.set_value(symbol, 0)  # never used, but Opti insists on a value
        stored = prepared(stack).arg()
        x, p, duals = (
            stack.active_symvar(kind)
            for kind in (casadi.OPTI_VAR, casadi.OPTI_PAR, casadi.OPTI_DUAL_G)
        )
        scale, offset = stack.x_linear_scale, stack.x_linear_scale_offset
        g_scale = stack.g_linear_scale
        dual_scale = stack.f_linear_scale / g_scale
        values = _filled(p, given, stored["p"])
        limits = casadi.Function("limits", [stack.p], [stack.lbg / g_scale, stack.ubg / g_scale])
        lbg, ubg = limits.call([values])
        solver = SolverFunction("solver", scaled_problem(stack), settings)
        solution = solver(
            x0=(_filled(x, given, stored["x0"] * scale + offset) - offset) / scale,
            lam_g0=_filled(duals, given, stored["lam_g0"] * dual_scale) / dual_scale,
            p=values,
            lbg=lbg,
            ubg=ubg,
        )
        # A parameter that only the results use is no part of the solve.
        wanted = [casadi.MX(result) for result in results]
        solved = {hash(symbol) for symbol in (*x, *p, *duals)}
        others = [s for s in casadi.symvar(casadi.veccat(*wanted)) if hash(s) not in solved]
        inputs = [casadi.veccat(casadi.MX(0, 1), *part) for part in (x, p, duals)]
        read = casadi.Function("results", [*inputs, *others], wanted)
        at = [solution["x"] * scale + offset, values, solution["lam_g"] * dual_scale]
        at += [_argument_or_value(stack, symbol, given) for symbol in others]
        function = casadi.Function(name, arguments, read.call(at), *rest)
    function.stats = solver.stats
    return function


def _filled(symbols: Sequence[casadi.MX], given: Sequence[casadi.MX], stored: casadi.DM) -> Any:
    """Stack the symbols that are given, and the stored values of the others."""
    keys, parts, start = set(map(hash, given)), [casadi.MX(0, 1)], 0
    for symbol in symbols:
        stop = start + symbol.numel()
        parts.append(casadi.vec(symbol) if hash(symbol) in keys else casadi.vec(stored[start:stop]))
        start = stop
    return casadi.vertcat(*parts)


def _argument_or_value(stack: casadi.Opti, symbol: casadi.MX, given: Sequence[casadi.MX]) -> Any:
    if hash(symbol) in map(hash, given):
        return symbol
    return casadi.DM(casadi.Opti.value(stack, symbol, stack.initial())).reshape(symbol.shape)
