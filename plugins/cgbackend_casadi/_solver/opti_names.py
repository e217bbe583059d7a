"""Opti's variables and constraints have no names, so messages give the line that made them."""

import linecache
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi

from cgbackend_casadi._graph.conversions import to_numpy
from cgbackend_casadi._graph.graph import SYMBOLIC_LOCK

_LONGEST_QUOTE = 70


def _source(shared: casadi.OptiAdvanced, expression: casadi.MX) -> str:
    """Quote the innermost call that is not in an installed library."""
    frames = shared.user_dict(expression).get("stacktrace") or []
    frames = [frames] if isinstance(frames, Mapping) else frames
    own = (f for f in frames if not {"site-packages", "dist-packages"} & {*Path(f["file"]).parts})
    if (frame := next(own, frames[0] if frames else None)) is None:
        return ""
    line = linecache.getline(frame["file"], frame["line"]).strip()
    line = line if len(line) <= _LONGEST_QUOTE else line[: _LONGEST_QUOTE - 3] + "..."
    return f" ({Path(frame['file']).name}:{frame['line']}{': ' + line if line else ''})"


def variable_name(shared: casadi.OptiAdvanced, i: int) -> str:
    with SYMBOLIC_LOCK:
        return f"x[{i}]" + _source(shared, shared.x_lookup(int(i)))


def row_name(shared: casadi.OptiAdvanced, i: int) -> str:
    with SYMBOLIC_LOCK:
        return f"g[{i}]" + _source(shared, shared.g_lookup(int(i)))


def show_infeasibilities(stack: casadi.OptiAdvanced, tol: float = 0, *options: Any) -> None:
    """Print what CasADi's method of this name does, which needs a compiled solver's stats."""
    lower, rows, upper = (
        to_numpy(casadi.DM(casadi.Opti.value(stack, part)))
        for part in (stack.lbg, stack.g, stack.ubg)
    )
    scales = to_numpy(stack.g_linear_scale)
    print(f"Violated constraints (tol {tol:g}), in order of declaration:")
    for i, (low, row, up) in enumerate(zip(lower, rows, upper, strict=True)):
        violation = max(row - up, low - row)
        if not violation / scales[i] < tol:  # a NaN is shown too
            print(f"------- i = {i}/{len(rows)} ------ ")
            print(f"{low:g} <= {row:g} <= {up:g} (viol {violation:g})")
            print(stack.g_describe(i, *options))
