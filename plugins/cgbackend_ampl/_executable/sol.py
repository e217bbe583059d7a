"""The .sol file, in its text form, which AMPL accepts for binary .nl files too."""

import numpy as np

from cgbackend.backend import INFINITE_BOUND, Solution, Vector
from cgbackend.helpers import RESULT_CODES
from cgbackend_ampl._reader.model import NlModel

_REAL_SUFFIX_OF_VARIABLES = 4


def duals(model: NlModel, multipliers: Vector) -> Vector:
    """A dual is the derivative of the optimal objective, as written, by the active limit."""
    return 0.0 - model.sign * multipliers


def _bound_suffix(name: str, values: Vector, bounds: Vector) -> list[object]:
    bounded = np.flatnonzero(np.abs(bounds) < INFINITE_BOUND)
    if not bounded.size:
        return []
    head = f"suffix {_REAL_SUFFIX_OF_VARIABLES} {bounded.size} {len(name) + 1} 0 0"
    entries = map("{} {}".format, bounded.tolist(), values[bounded].tolist(), strict=True)
    return [head, name, *entries]


def sol_text(model: NlModel, solution: Solution, message: str) -> str:
    header = model.header
    lines: list[object] = [" ".join(message.split()), ""]  # a blank line ends the message
    if header.options:
        tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
        lines += ["Options", len(header.options) + 2 * len(tolerance), *header.options]
        lines += [header.constraints] * 2 + [header.variables] * 2 + tolerance
    lines += duals(model, solution.multipliers).tolist() + solution.x.tolist()
    lines.append(f"objno {model.objno - 1} {RESULT_CODES[solution.status]}")
    for name, side, bounds in (("zL", np.minimum, model.lower), ("zU", np.maximum, model.upper)):
        values = duals(model, side(solution.bound_multipliers, 0.0))
        lines += _bound_suffix(f"ipopt_{name}_out", values, bounds)
    return "\n".join(map(str, lines)) + "\n"
