"""The plot of speed-ups."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from cgbackend_bench.reports import (
    create_figure,
    escape_mathtext,
    geometric_mean,
    save_figure,
    show,
)

_FEW_DOTS = 20


def plot_speedups(groups: Mapping[str, Sequence[float]], path: Path) -> None:
    """Draw a dot for each problem: the peer's time over ours, in a line for each comparison."""
    from matplotlib.ticker import LogLocator, NullLocator

    figure = create_figure(9.5, 1.3 + 0.5 * len(groups))
    axes = figure.subplots()
    means = []
    for line, given in enumerate(groups.values()):
        ratios = [ratio for ratio in given if ratio > 0]
        colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
        few = len(ratios) <= _FEW_DOTS
        spread = 0.3 if few else 0.55
        heights = [line + spread * ((0.618 * k + 0.5) % 1 - 0.5) for k in range(len(ratios))]
        axes.scatter(ratios, heights, c=colours, s=32 if few else 14, alpha=0.8, linewidths=0)
        mean = geometric_mean(ratios)
        axes.plot([mean, mean], [line - 0.36, line + 0.36], color="black", linewidth=2)
        unsolved = sum(ratio == 0 for ratio in given)
        means.append(show(mean) if ratios else "no result")
        means[-1] += f"\n{unsolved} unsolved" if unsolved else ""
    axes.axvline(1, color="grey", linewidth=1)
    axes.set_yticks(
        range(len(groups)), [escape_mathtext(name) for name in groups], fontsize="small"
    )
    axes.set(xscale="log", ylim=(len(groups) - 0.4, -0.6))
    axes.set_title("Speed-up: a dot for each problem, a bar at their geometric mean")
    axes.set_xlabel("the peer's time over ntt_prp's (red: ntt_prp is slower)")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    right = axes.secondary_yaxis("right", ylabel="geometric mean")
    right.set_yticks(range(len(groups)), means)
    save_figure(figure, path)
