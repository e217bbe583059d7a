"""Names the worst-scaled variables and rows, with the factors that would bring them near 1."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cgbackend._diagnosis.case import Cause, FailedSolve
from cgbackend._diagnosis.names import MOST_NAMES, brief, entries
from cgbackend._problem.problem import Indices, Vector

#: Sizes within this many powers of ten of 1 need no factor.
_DECADES = 4
_STEP = 1e-6


def _largest(matrix: sp.csr_array, axis: int) -> Vector:
    sizes = abs(matrix).max(axis=axis).toarray().ravel()
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _units(case: FailedSolve, jacobian: sp.csr_array, gradient: Vector) -> Vector:
    """Return the size on which each variable varies.

    That is its value. But a small value may only be a zero, so it counts just as far as steep
    slopes or a narrow range bear it out.
    """
    x = case.end.x
    sizes = np.maximum(np.abs(x), np.where(np.abs(case.problem.x0) < 1, np.abs(case.problem.x0), 0))
    step = case.inside(x + _STEP * np.abs(x)) - x
    curvature = np.abs((case.objective(x + step)[1] - gradient) / step)
    steepness = np.sqrt(np.where(np.isfinite(curvature), curvature, 0.0))
    if case.m:
        steepness = np.maximum(steepness, _largest(jacobian, 0))
    width = case.box[1] - case.box[0]
    least = np.minimum(1 / np.maximum(steepness, 1.0), np.where(width > 0, width, 1.0))
    return np.maximum(sizes, least)


def poor_scales(case: FailedSolve) -> Cause | None:
    m, problem = case.m, case.problem
    if not case.n:
        return None
    jacobian, (_, gradient) = case.end.matrix[:m], case.objective(case.end.x)
    units = _units(case, jacobian, gradient)
    sizes = np.append(np.zeros(m), units)
    if m:
        now, first = (
            _largest(J @ sp.diags_array(units), 1) for J in (jacobian, case.start.matrix[:m])
        )
        # A row's slopes may vanish at the last point alone.
        sizes[:m] = np.where(now < 1, np.maximum(now, np.minimum(first, 1.0)), now)
    given = np.ones(m + case.n)
    if case.options.nlp_scaling_method == "user-scaling":
        given[:m] = 1.0 if problem.row_scale is None else problem.row_scale
        given[m:] = 1.0 if problem.variable_scale is None else problem.variable_scale
    decades = np.abs(np.log10(np.where(sizes > 0, sizes * given, 1.0)))
    decades[:m][np.isinf(case.lower[:m]) & np.isinf(case.upper[:m])] = 0.0
    decades[m:][case.is_equality[m:]] = 0.0
    limits = np.flatnonzero(case.is_given & np.isfinite(decades) & (decades > _DECADES))
    limits = limits[np.argsort(-decades[limits].round(), kind="stable")]
    lines, facts = list[str](), dict[str, Any]()
    factors = 10.0 ** -np.round(np.log10(sizes))

    def describe(kind: str, chosen: Indices) -> None:
        pairs = zip(entries(case, chosen), factors[chosen].tolist(), strict=False)
        facts[kind] = [entry | {"factor": factor} for entry, factor in pairs]
        if len(case.named) >= MOST_NAMES:
            return
        if listed := brief(case, chosen, 4, lambda i: f" by {factors[chosen[i]]:g}"):
            lines.append(f"Badly scaled {kind}: multiply {listed}.")

    describe("variables", limits[limits >= m])
    describe("constraints", limits[limits < m])
    return Cause(lines, {"scaling": facts}) if lines else None
