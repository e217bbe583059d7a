"""Names the most violated rows and the bounds in their way, where no conflict could be shown."""

import numpy as np

from cgbackend._diagnosis.case import Cause, FailedSolve, plain, row_sizes
from cgbackend._diagnosis.names import brief, by_oddness, entries

_MOST_ROWS, _MOST_BOUNDS = 3, 4
#: A variable rests on a bound if it is this near, relative to its size.
_RESTING = 1e-4


def worst_rows(case: FailedSolve) -> Cause | None:
    m, (x, values, matrix) = case.m, case.end
    violations = case.violations(values)
    rows = np.flatnonzero((violations > case.options.feasibility_tol) & case.is_given)
    if not len(rows):
        return None
    sizes = row_sizes(case.end)
    rows = rows[np.argsort(-(violations / sizes)[rows], kind="stable")]
    listed = brief(case, rows, _MOST_ROWS, lambda i: f" by {violations[rows[i]]:.3g}")
    line = f"Most violated: {listed}."
    # The bounds that stop these rows' variables from lessening the violation.
    pulls = np.where(values > case.upper, 1.0, -1.0) * violations / sizes**2
    slopes = matrix[rows].T @ pulls[rows]
    ahead = np.where(slopes > 0, case.lower[m:], case.upper[m:])
    resting = (slopes != 0) & (np.abs(x - ahead) <= _RESTING * np.maximum(np.abs(x), 1.0))
    bounds = by_oddness(case, m + np.flatnonzero(resting))
    if len(bounds):
        line += f" Bounds in their way: those of {brief(case, bounds, _MOST_BOUNDS)}."
    amounts = zip(entries(case, rows), violations[rows], strict=False)
    facts = {
        "constraints": [entry | {"by": plain(amount)} for entry, amount in amounts],
        "bounds": entries(case, bounds),
    }
    return Cause([line], {"violated": facts})
