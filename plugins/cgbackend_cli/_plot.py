"""The convergence plot of `cgbackend solve --plot`."""

import math
from collections.abc import Sequence
from pathlib import Path

from cgbackend.backend import Record
from cgbackend_bench.reports import (
    create_figure,
    escape_mathtext,
    save_figure,
)


def plot_history(history: Sequence[Record], title: str, path: Path) -> None:
    """Draw the objective and the residuals of one solve against the iteration."""
    figure = create_figure(7, 5.5)
    top, bottom = figure.subplots(2, sharex=True)
    iterations = [record.nit for record in history]
    marker = "." if len(history) < 100 else ""
    top.plot(iterations, [record.fun for record in history], marker=marker)
    top.set(title=escape_mathtext(title), ylabel="objective")
    for name in ("stationarity", "feasibility"):
        values = [getattr(record, name) or math.nan for record in history]
        if not all(map(math.isnan, values)):
            bottom.semilogy(iterations, values, marker=marker, label=name)
            bottom.legend()
    bottom.set(xlabel="iteration", ylabel="residual (max norm; a gap is 0)")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
    save_figure(figure, path)
