"""How long CasADi will take to build a sparse derivative, which nothing can interrupt.

A solve stops before a build that would overrun its time limit, so these estimates err on the low
side. The weights are nanoseconds, fitted to banded, random and dense patterns and long chains.
"""

import casadi
import numpy as np

from cgbackend.backend import Vector
from cgbackend_casadi._graph.sparse import groups_met, long_lines
from cgbackend_casadi._graph.survey import Size

_WORD = 64  # the columns that one sweep of CasADi's dependency bits covers
_WINDOWS = 8
_SX_SWEEP, _MX_SWEEP, _BIT_SWEEP, _ENTRY = 100.0, 1000.0, 3.0, 400.0


def count_colours(lengths: Vector) -> float:
    """Estimate the sweeps that a matrix with lines of these lengths takes."""
    long = long_lines(lengths)
    short = lengths[~long]
    # The longest of many noisy estimates overstates the colours, so take a high moment.
    return float(1 + long.sum() + np.sqrt((short**3).sum() / max(short.sum(), 1)))


def _scatter(function: casadi.Function) -> float:
    """Return about 1 if neighbouring columns meet rows far apart, and about 0 for bands.

    CasADi finds a pattern from coarse blocks to fine ones, which gains nothing if it is scattered.
    """
    width = function.nnz_in(0)
    if width < 2 * _WINDOWS * _WORD:
        return 0.0
    starts = (np.arange(_WINDOWS) * 2 + 1) * (width // (2 * _WINDOWS))
    pattern = groups_met(function, starts[:, None] + np.arange(_WORD), of_rows=True)
    met = np.split(np.array(pattern.row(), np.intp), pattern.colind()[1:-1])
    return float(np.median([np.unique(rows // _WORD).size / max(rows.size, 1) for rows in met]))


def seconds_to_build(function: casadi.Function, size: Size, *lengths: Vector) -> float:
    """For d(last output)/d(first input), given the lengths of its rows, or also of its columns."""
    lines = min(lengths, key=count_colours)
    short, count = lines[~long_lines(lines)], min(each.size for each in lengths)
    work = _BIT_SWEEP * _scatter(function) ** 2 * count / _WORD * size.operations
    # Colouring looks at each pair of entries in a line, and leaves the cache if they are spread.
    work += _ENTRY * lines.sum() + (short * np.minimum(4 * short, count)).sum() / 2
    sweep = _MX_SWEEP * size.nodes + size.work if size.nodes else _SX_SWEEP * size.operations
    return float(work + count_colours(lines) * sweep) * 1e-9
