"""The table that a paper prints: iterations, NF, NG and time for each problem and solver."""

import re
from collections.abc import Sequence
from pathlib import Path

from cgbackend.helpers import write_atomically
from cgbackend_bench.reports import _latex
from cgbackend_bench.reports._markdown import Cell, document, table
from cgbackend_bench.reports._results import Row
from cgbackend_bench.reports._statistics import Test, by_solver
from cgbackend_bench.reports._summary import RATIO_HEADER, RATIO_TEXT

_CAPTION = (
    "Iterations (NI), function values (NF), gradients (NG) and seconds{}. F marks a failed run."
)
_COLUMNS_ON_A_PAGE = 12


def _cells(row: Row, solved: Test, images: bool) -> list[Cell]:
    time = None if row.time is None else f"{row.time:.3f}"
    psnr = [None if row.psnr is None else f"{row.psnr:.2f}"] if images else []
    return [row.iterations, row.nf, row.ng, time, *psnr] if solved(row) else [*"FFFF", *psnr]


def write_tables(
    rows: Sequence[Row], ratios: Sequence[Sequence[Cell]], solved: Test, folder: Path
) -> None:
    """Write table.md and table.tex. Every solver has a row for every problem."""
    images = any(row.psnr is not None for row in rows)
    heads = ["NI", "NF", "NG", "Time", *["PSNR"] * images]
    caption = _CAPTION.format(", and the restored image's PSNR in dB" * images)
    runs = {(row.case, row.solver): row for row in rows}
    sizes = {row.case: row.size for row in rows}
    sizes |= {row.case: row.variables for row in rows if row.variables is not None}
    solvers = list(by_solver(rows))

    def body(chosen: Sequence[str]) -> list[list[Cell]]:
        return [
            [case[1], n, *(c for s in chosen for c in _cells(runs[case, s], solved, images))]
            for case, n in sizes.items()
        ]

    header = ["Problem", "n", *(f"{solver} {head}" for solver in solvers for head in heads)]
    write_atomically(folder / "table.md", document(caption, table(header, body(solvers))))

    tables, most = [], _COLUMNS_ON_A_PAGE // len(heads)
    for chosen in (solvers[at : at + most] for at in range(0, len(solvers), most)):
        width = rf"p{{{9 * len(heads)}mm}}"
        spans = (
            rf"\multicolumn{{{len(heads)}}}{{|{width}}}{{\centering {_breakable(solver)}}}"
            for solver in chosen
        )
        head = [
            " & ".join(["", "", *spans]) + r" \\",
            _latex.line(header[:2] + heads * len(chosen)),
        ]
        layout = "lr" + ("|" + "r" * len(heads)) * len(chosen)
        tables.append(_latex.long_table(caption, layout, head, body(chosen)))
    if ratios:
        layout, head = "ll" + "r" * (len(RATIO_HEADER) - 2), [_latex.line(RATIO_HEADER)]
        tables.append(_latex.long_table(RATIO_TEXT, layout, head, ratios))
    write_atomically(folder / "table.tex", _latex.article(tables))


def _breakable(solver: str) -> str:
    """Let a long spec wrap in its heading."""
    return re.sub("([:,])", r"\1\\allowbreak{}", _latex.escape(solver))
