"""Names equations that are too many or too few for their variables, or depend on each other.

The first is Dulmage and Mendelsohn's decomposition. Match equations with variables, as many as
can be. Whatever an unmatched equation reaches, going to its variables and from those to their
matches, is over-determined. The same from the unmatched variables is under-determined.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from cgbackend._diagnosis.case import Cause, FailedSolve
from cgbackend._diagnosis.names import brief, by_oddness, entries
from cgbackend._linalg.fill import predict_fill
from cgbackend._problem.problem import Indices

#: Rows depend on each other if a combination cancels to this part of its terms. A long chain of
#: sound equations cancels to the inverse square of its length, so the part shrinks likewise.
_CANCELLED = 1e-5
_SHIFT = 1e-14
_INVERSE_ITERATIONS = 4
#: A factor may take this much work, or that of the solve's evaluations this many times.
_FREE_WORK, _EVALUATIONS = 1e8, 10


def _equations(case: FailedSolve) -> tuple[Indices, Indices, sp.csr_array]:
    """Return the equations, the limits of the variables that are not fixed, and the Jacobian."""
    rows = np.flatnonzero(case.is_equality[: case.m])
    columns = np.flatnonzero(~case.is_equality[case.m :])
    return rows, case.m + columns, case.end.matrix[rows][:, columns]


def _reached(pattern: sp.csr_array, partners: Indices) -> tuple[Indices, Indices]:
    """Return the rows that the unmatched rows reach, and their columns.

    `partners` holds each column's row, or -1.
    """
    count, links = pattern.shape[0], pattern.tocoo()
    unmatched = np.setdiff1d(np.arange(count), partners)
    if not len(unmatched):
        return unmatched, unmatched
    matched = partners[links.col] >= 0
    ends = links.row[matched], partners[links.col[matched]]
    graph = sp.csr_array((np.ones(len(ends[0])), ends), (count, count))
    rows = np.flatnonzero(np.isfinite(dijkstra(graph, indices=unmatched, min_only=True)))
    return rows, np.unique(pattern[rows].indices)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unbalanced_parts(case: FailedSolve, conflict: dict[str, Any] | None = None) -> Cause | None:
    """After a conflict, speak only if it is among equations alone."""
    if not case.is_equality[: case.m].any():
        return None
    rows, columns, matrix = _equations(case)
    # A curved row's slope may be zero at this point alone.
    curved = np.repeat(~case.is_linear[rows], np.diff(matrix.indptr))
    pattern = sp.csr_array(
        ((matrix.data != 0) | curved, matrix.indices, matrix.indptr), matrix.shape
    )
    pattern.eliminate_zeros()
    row_of = maximum_bipartite_matching(pattern, "row")
    column_of = np.full(len(rows), -1)
    column_of[row_of[row_of >= 0]] = np.flatnonzero(row_of >= 0)
    over_rows, over_columns = _reached(pattern, row_of)
    if conflict is not None:
        members = [m["index"] if m["kind"] == "constraint" else -1 for m in conflict["members"]]
        if len(members) < 2 or not np.isin(members, rows).all():
            return None
        if not np.isin(members, rows[over_rows]).all():
            line = "These equations depend on each other: the slopes of one follow from the rest."
            return Cause([line], {"dependent": entries(case, np.array(members))})
    under_columns, under_rows = _reached(pattern.T.tocsr(), column_of)
    lines, facts = [], {}
    if len(over_rows):
        limits = by_oddness(case, rows[over_rows])
        sizes = f"{_counted(len(limits), 'equation')} in {_counted(len(over_columns), 'variable')}"
        if conflict:
            lines.append(f"They lie in an over-determined part, of {sizes}.")
        else:
            lines.append(f"An over-determined part has {sizes}: {brief(case, limits, 5)}.")
        facts["overdetermined"] = _part(case, limits, columns[over_columns])
    # With an objective, freedom is no fault, unless the counts say that none was meant.
    no_objective = not case.objective(case.end.x)[1].any() and not conflict
    if len(under_columns) and (len(rows) >= len(columns) or no_objective):
        limits = by_oddness(case, columns[under_columns])
        sizes = f"{_counted(len(under_rows), 'equation')} in {_counted(len(limits), 'variable')}"
        lines.append(f"An under-determined part has {sizes}: {brief(case, limits, 5)}.")
        facts["underdetermined"] = _part(case, rows[under_rows], limits)
    return Cause(lines, facts) if lines else None


def _part(case: FailedSolve, rows: Indices, variables: Indices) -> dict[str, Any]:
    return {"constraints": entries(case, rows), "variables": entries(case, variables)}


def repeated_equations(case: FailedSolve) -> Cause | None:
    """Find two equations with the same terms: one may stand in the place of a missing one."""
    rows = np.flatnonzero((case.is_equality & case.is_given)[: case.m])
    if len(rows) < 2:
        return None
    random = np.random.default_rng(0)
    matrix = case.tangent(case.inside(random.uniform(0.5, 1, case.n))).matrix[rows]
    # Only multiples of one row give the same ratio between two random combinations.
    ratios = np.divide(*(matrix @ random.uniform(-1, 1, (case.n, 2))).T)
    order = np.argsort(ratios)
    for i in np.flatnonzero(np.isclose(ratios[order[1:]], ratios[order[:-1]], 1e-13, 0))[:1]:
        pair = np.sort(rows[order[i : i + 2]])
        line = f"{brief(case, pair)} have the same terms."
        return Cause([line], {"dependent": entries(case, pair)})
    return None


def dependent_rows(case: FailedSolve) -> Cause | None:
    """Find the equations' combination that comes nearest to cancelling, by inverse iteration."""
    if not case.is_equality[: case.m].any():
        return None
    rows, columns, matrix = _equations(case)
    if not (len(columns) and np.isfinite(matrix.data).all()):
        return None
    for axis in (1, 0, 1):
        sizes = abs(matrix).max(axis=axis).toarray().ravel()
        scale = sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
        matrix = scale @ matrix if axis else matrix @ scale
    count, n = matrix.shape
    blocks = [[sp.eye_array(n), matrix.T], [matrix, -_SHIFT * sp.eye_array(count)]]
    system = sp.block_array(blocks, format="csc")
    affordable = _FREE_WORK + _EVALUATIONS * case.solution.nfev * case.functions.work
    if predict_fill(sp.csr_array(system)).work > affordable:
        return None
    case.seconds_left()
    try:
        factor = splu(system)
    except RuntimeError:  # rounding has cancelled the shift
        return None
    y = np.random.default_rng(0).uniform(1, 2, count)
    for turn in range(2 * _INVERSE_ITERATIONS):
        if turn == _INVERSE_ITERATIONS:  # of several dependent sets, keep to one
            y = (np.arange(count) == np.abs(y).argmax()).astype(float)
        y = factor.solve(np.append(np.zeros(n), y))[n:]
        y /= np.abs(y).max()
    members = np.flatnonzero(np.abs(y) > 1e-4)
    if not np.abs(matrix.T @ y).max() <= _CANCELLED / len(members) ** 2:
        return None
    limits = by_oddness(case, rows[members])
    listed = brief(case, limits, 6)
    if len(limits) == 1:
        line = f"The equation {listed} has no slope at the returned point."
    else:
        line = f"These equations depend on each other at the returned point: {listed}."
    return Cause([line], {"dependent": entries(case, limits)})
