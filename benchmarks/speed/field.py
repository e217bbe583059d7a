"""The parts of the speed benchmark that run constrained Pyomo models with default options."""

from pathlib import Path

from benchmarks.speed import field_models, power_flow
from benchmarks.speed.probes import METHOD, Recipe
from benchmarks.speed.races import (
    against,
    answer_target,
    pyomo_peers,
    race_report,
    run_races,
    speed_targets,
)
from benchmarks.speed.session import Section, Session, SkippedError
from cgbackend_bench.reports import escape

#: One store for both parts, so that a grid which they share is measured once.
_STORE = "field"
_PREFIX = "pglib_opf_"
_FIELD_GRIDS = ("case300_ieee", "case1354_pegase", "case2383wp_k", "case2869_pegase")
#: Relaxing each limit by 1e-8, as the peers do, improves this model's objective by 0.3%.
_GAINS_BY_RELAXING = "cam"
#: A grid's local minima can lie closer together than the usual margin.
_GRID_MARGIN = 1e-6


def _grid(path: Path) -> Recipe:
    return Recipe(power_flow.__name__, "power_flow", file=str(path.resolve()))


def field(session: Session) -> Section:
    directory = session.data_directory / "pglib"
    peers, notes = pyomo_peers(session)
    paths = {name: directory / f"{_PREFIX}{name}.m" for name in _FIELD_GRIDS}
    if absent := [name for name, path in paths.items() if not path.is_file()]:
        notes.append(escape(f"Left out, as {directory} lacks these grids: {', '.join(absent)}."))
    present = [name for name in paths if name not in absent]
    recipes = {name: _grid(paths[name]) for name in present[: session.count(len(present))]}
    for model in field_models.CONSTRAINED:
        recipes[model.__name__] = Recipe(field_models.__name__, model.__name__, session.scale)
    races = run_races(session, _STORE, recipes, [METHOD, *peers])
    for race in races:
        if race.name == _GAINS_BY_RELAXING and peers:
            alone = {race.name: recipes[race.name]}
            race.unrelaxed = run_races(session, _STORE, alone, peers, bound_relax_factor=0)[0].runs
            notes.append(
                f"The peers relax every limit by 1e-8, which gives {race.name} an objective that "
                "no feasible point has. Its times are those of the default options, but our "
                "objective is set against a second, unrelaxed run with `bound_relax_factor=0`."
            )
    what = f"{len(races)} constrained models from the field"
    if absent:
        what += f" (without {len(absent)} absent grids)"
    targets = [
        answer_target(what, races),
        *speed_targets(f"{what}, against {against(peers)}", races, 4, 1),
    ]
    text = race_report(session, races, "each solver's default options", *notes)
    label = f"Pyomo: grids, control, geometry, PDEs\nagainst {against(peers)}"
    return Section("Models from the field", text, targets, {label: [r.speedup for r in races]})


def grids(session: Session) -> Section:
    directory = session.get_data_directory("pglib")
    paths = sorted(directory.glob("*.m"), key=lambda path: (path.stat().st_size, path.name))
    if not paths:
        raise SkippedError(f"{directory} holds no .m files")
    if "ipopt" not in pyomo_peers(session)[0]:
        raise SkippedError("it needs the ipopt executable on the path")
    chosen = paths[: session.count(len(paths))]
    recipes = {path.stem.removeprefix(_PREFIX): _grid(path) for path in chosen}
    races = run_races(session, _STORE, recipes, [METHOD, "ipopt"])
    for race in races:
        race.margin = _GRID_MARGIN
    note = f"As good: a cost no more than {_GRID_MARGIN:g} above Ipopt's, relatively."
    text = race_report(session, races, "each solver's default options, from a flat start", note)
    targets = [answer_target(f"{len(races)} power grids, against Ipopt", races)]
    speedups = {"Pyomo: power grids\nagainst Ipopt": [race.speedup for race in races]}
    return Section("Power grids", text, targets, speedups)
