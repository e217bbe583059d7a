"""The settings in which the compared solvers differ, which a fair comparison must own up to."""

from collections.abc import Mapping
from dataclasses import fields

from cgbackend.backend import resolve_options
from cgbackend_bench.harness._solvers import SolverSpec
from cgbackend_bench.reports._markdown import document, table


def _settings(solver: SolverSpec) -> dict[str, object]:
    options = resolve_options(solver.name, dict(solver.options))
    values = {f.name: getattr(options, f.name) for f in fields(options) if f.metadata}
    if options.loosens_search:
        values["sigma"] = "0.1 or 0.6"
    own = {f"{name} of {solver.name}": value for name, value in options.parameters.items()}
    return {**values, **options.step_parameters, **own, "via": solver.way(of_file=False)}


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "default" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def differences(solvers: Mapping[str, SolverSpec], tol: float | None) -> str:
    """Compare our methods among these solvers, by name. A peer's options are its own."""
    common = {} if tol is None else {"tol": tol}
    settings = {
        name: _settings(solver.with_options(common | dict(solver.options)))
        for name, solver in solvers.items()
        if not solver.is_peer
    }
    if len(settings) < 2:
        return ""
    known = dict.fromkeys(name for each in settings.values() for name in each)
    names = [n for n in known if len({s[n] for s in settings.values() if n in s}) > 1]
    if not names:
        return "The CG methods run under the same settings: only their formulas differ."
    lines = [
        [solver, *(_shown(each[name]) if name in each else None for name in names)]
        for solver, each in settings.items()
    ]
    text = "The CG methods differ in these settings, and not only in their formulas."
    if all(each["preset"] == "tuned" for each in settings.values()):
        text += " `-o preset=plain` gives every rule the same defaults."
    return document(text, table(["Solver", *names], lines))
