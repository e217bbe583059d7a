"""The parts of the speed benchmark that run large Pyomo models."""

import math
from typing import NamedTuple

from benchmarks.speed import large_models, probes
from benchmarks.speed.probes import METHOD, Figures, Recipe
from benchmarks.speed.races import (
    against,
    answer_target,
    pyomo_peers,
    race_report,
    run_races,
    speed_targets,
)
from benchmarks.speed.session import (
    Section,
    Session,
    SkippedError,
    at_most,
    lost_table,
    worst,
)
from cgbackend_bench.harness import TOLERANCE, load_module
from cgbackend_bench.reports import Cell, document, table

#: `charges` has many minima within 0.1% of each other.
_MARGINS = {"charges": 1e-3}
_GROWTH = 10
#: One set-up can take twice as long as the next, and the worst of many ratios would show only that.
_ROUNDS = 3


class _Models(NamedTuple):
    """The names of the models in one file, by kind."""

    path: str
    #: Without general constraints, and with them.
    simple: list[str]
    constrained: list[str]

    @property
    def names(self) -> list[str]:
        return self.simple + self.constrained


def _models(session: Session) -> _Models:
    file = session.models
    if file is not None and (file.suffix != ".py" or not file.is_file()):
        raise SkippedError(f"there is no Python file {file}; give one with --models")
    path = large_models.__name__ if file is None else str(file.resolve())
    free, bounded, constrained = (
        [function.__name__ for function in getattr(load_module(path), group, ())]
        for group in ("UNCONSTRAINED", "BOUNDED", "CONSTRAINED")
    )
    if not (free or bounded or constrained):
        raise ValueError(f"{path} lists no models in UNCONSTRAINED, BOUNDED or CONSTRAINED")
    return _Models(path, free + bounded, constrained)


def _ratio(top: Figures, bottom: Figures, name: str) -> float:
    return float(top.get(name, math.nan) / (bottom.get(name) or math.nan))


def _middle(runs: tuple[Figures, ...]) -> Figures:
    """Return the run with the median time, unless one was lost."""
    lost = [run for run in runs if "time" not in run]
    return lost[0] if lost else sorted(runs, key=lambda run: run["time"])[len(runs) // 2]


def models(session: Session) -> Section:
    found = _models(session)
    peers, notes = pyomo_peers(session)
    recipes = {name: Recipe(found.path, name, session.scale) for name in found.names}
    races = run_races(session, "models", recipes, [METHOD, *peers], tol=TOLERANCE)
    for race in races:
        race.margin = _MARGINS.get(race.name, race.margin)
    simple, constrained = races[: len(found.simple)], races[len(found.simple) :]

    plain = f"{len(simple)} Pyomo models without general constraints"
    bound = f"{len(constrained)} constrained Pyomo models"
    targets = [
        *speed_targets(f"{plain}, against {against(peers)}", simple, 20, 5),
        *speed_targets(f"{bound}, against {against(peers)}", constrained, 1, 0.5),
        answer_target(f"All {len(races)} large Pyomo models", races),
    ]
    if "ipopt" in peers:
        shares = [_ratio(r.runs[METHOD], r.runs["ipopt"], "memory") for r in simple]
        targets.append(at_most(f"{plain}: largest share of Ipopt's memory", worst(shares), 0.5))
    peaks = [r.runs[METHOD].get("memory", math.nan) for r in constrained]
    targets.append(at_most(f"{bound}: most memory (MB)", worst(peaks), 1000))
    speedups = {
        f"Pyomo: large, {kind}\nagainst {against(peers)}": [race.speedup for race in group]
        for kind, group in (("no general constraints", simple), ("with constraints", constrained))
        if group
    }
    text = race_report(session, races, f"tol={TOLERANCE:g}", *notes)
    return Section("Large Pyomo models", text, targets, speedups)


def growth(session: Session) -> Section:
    found = _models(session)
    scales = session.scale, _GROWTH * session.scale
    recipes = [Recipe(found.path, name, scale) for name in found.names for scale in scales]
    calls = [(recipe,) for recipe in recipes]
    stores = ["growth", *(f"growth-{k}" for k in range(2, _ROUNDS + 1))]
    rounds = [session.figures(store, probes.set_up, calls) for store in stores]
    figures = list(map(_middle, zip(*rounds, strict=True)))
    pairs = list(zip(figures[::2], figures[1::2], strict=True))
    node_ratios = [_ratio(large, small, "nodes") for small, large in pairs]
    lines: list[list[Cell]] = [list(pair) for pair in zip(found.names, node_ratios, strict=True)]
    header, targets = ["Model", "Nodes grow by"], []
    for title, quantity in (("Set-up (s)", "time"), ("Memory (MB)", "memory")):
        factors = []
        for line, node_ratio, (small, large) in zip(lines, node_ratios, pairs, strict=True):
            factors.append(_ratio(large, small, quantity) * _GROWTH / node_ratio)
            line += [small.get(quantity), large.get(quantity), factors[-1]]
        header += [title, "Larger", "Growth"]
        targets.append(
            at_most(f"Tenfold models: largest growth of set-up {quantity}", worst(factors), 12)
        )
    text = document(
        "A solve with max_iter=0, at the usual size and with ten times the terms. Each time "
        f"is the median of {_ROUNDS}, each in a new process. Growth is rescaled to exactly ten "
        "times the expression nodes.",
        table(header, lines),
        lost_table([recipe.function for recipe in recipes], figures),
    )
    return Section("Tenfold growth", text, targets)


def walk(session: Session) -> Section:
    found = _models(session)
    calls = [(Recipe(found.path, name, session.scale),) for name in found.names]
    figures = session.figures("walk", probes.walk_and_floor, calls)
    lines = [
        [
            name,
            *map(each.get, ("nodes", "floor", "walk")),
            each.get("walk", math.nan) / each.get("floor", 1),
        ]
        for name, each in zip(found.names, figures, strict=True)
    ]
    text = document(
        "The walk is the whole of `read_model`. The floor is a Python loop that only visits each "
        "node, through `args`. Both are the better of two runs.",
        table(["Model", "Nodes", "Floor (s)", "Walk (s)", "Walk over floor"], lines),
        lost_table(found.names, figures),
    )
    return Section("The walk over Pyomo's expressions", text)


def repeat(session: Session) -> Section:
    found = _models(session)
    if "denoise" not in found.names:
        raise SkippedError(f"{session.models} has no model denoise")
    recipe = Recipe(found.path, "denoise", session.scale)
    (times,) = session.figures("repeat", probes.second_solve, [(recipe,)])
    share = times.get("second", math.nan) / times.get("first", 1)
    text = document(
        "`results.solver.setup_time` for denoise, before and after a change of `weight`.",
        table(["First (s)", "Second (s)"], [[times.get("first"), times.get("second")]]),
        lost_table(["denoise"], [times]),
    )
    target = at_most("Second solve of denoise: share of the first set-up time", share, 0.1)
    return Section("A repeated solve", text, [target])
