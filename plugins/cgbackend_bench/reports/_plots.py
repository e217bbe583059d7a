"""Plots. matplotlib is imported on first use, and its global state is not modified."""

import io
import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cgbackend.helpers import write_atomically
from cgbackend_bench.reports._results import Row
from cgbackend_bench.reports._statistics import METRICS, Test, is_solved, profile

_STYLES = ("-", "--", "-.", ":")


def create_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path, kind: str = "png") -> None:
    image = io.BytesIO()
    figure.savefig(image, format=kind)
    write_atomically(path, image.getvalue())


def _save_for_a_paper(figure: Any, stem: Path) -> None:
    from matplotlib import rc_context

    with rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        for kind in ("png", "pdf"):
            save_figure(figure, stem.with_name(f"{stem.name}.{kind}"), kind)


def _wrapped(solver: str, width: int) -> str:
    return textwrap.fill(re.sub(r"([:,])(?=\S)", r"\1 ", escape_mathtext(solver)), width)


def escape_mathtext(text: str) -> str:
    return text.replace("$", r"\$")


def plot_profiles(rows: Sequence[Row], folder: Path, solved: Test = is_solved) -> str:
    """Draw a Dolan-Moré profile for each metric, and return the Markdown that shows them."""
    links = []
    for metric, title in METRICS.items():
        curves = profile(rows, metric, solved)
        finite = [ratio for ratios in curves.values() for ratio in ratios if ratio < math.inf]
        end = max(2.0, 1.2 * max(finite, default=1.0))
        labels = [_wrapped(solver, 30) for solver in curves]
        lines = sum(label.count("\n") + 1 for label in labels)
        figure = create_figure(
            6.2 + 0.085 * min(30, max(map(len, labels))), max(4.4, 0.3 + 0.22 * lines)
        )
        axes = figure.subplots()
        for k, ratios in enumerate(curves.values()):
            style = _STYLES[(k + k // 20) % 4]  # with ten colours, 40 curves all differ
            steps = [1.0, *(ratio for ratio in ratios if ratio < math.inf)]
            shares = [count / len(ratios) for count in range(len(steps))]
            best = ratios.count(1.0)  # the curve starts at the share that it wins
            x, y = [*steps[best:], end], [*shares[best:], shares[-1]]
            axes.step(x, y, style, where="post", linewidth=1.8)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, end), ylim=(0, 1.02), title=f"Performance profile: {title}")
        axes.set(xlabel="within this factor of the best solver", ylabel="share of problems solved")
        axes.grid(alpha=0.3)
        figure.legend(axes.lines, labels, loc="outside right upper")
        _save_for_a_paper(figure, folder / f"profile-{metric}")
        links.append(f"![Performance profile: {title}](profile-{metric}.png)")
    return "\n".join(links)


def plot_images(panels: Sequence[tuple[str, str, Any]], stem: Path) -> None:
    """Draw grey images, each between a title and a caption."""
    across = len(panels) if len(panels) <= 5 else 3 if len(panels) == 6 else 4
    down = -(-len(panels) // across)
    figure = create_figure(2.5 * across, 3.0 * down)
    for k, (title, caption, image) in enumerate(panels, start=1):
        axes = figure.add_subplot(down, across, k)
        axes.imshow(image, cmap="gray", vmin=0, vmax=255, interpolation="none")
        axes.set(xticks=[], yticks=[], xlabel=caption)
        axes.set_title(_wrapped(title, 28), fontsize="medium")
    _save_for_a_paper(figure, stem)
