"""AC optimal power flow in the polar form of PGLib-OPF, from a MATPOWER case file."""

import cmath
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

_REFERENCE, _ISOLATED = 3, 4  # MATPOWER's kinds of bus


class _Bus(NamedTuple):
    """The columns of mpc.bus."""

    number: float
    kind: float
    real_load: float
    reactive_load: float
    conductance: float
    susceptance: float
    area: float
    voltage: float
    angle: float
    base_voltage: float
    zone: float
    most_voltage: float
    least_voltage: float


class _Generator(NamedTuple):
    """The first columns of mpc.gen."""

    bus: float
    real: float
    reactive: float
    most_reactive: float
    least_reactive: float
    voltage: float
    base: float
    status: float
    most_real: float
    least_real: float


class _Branch(NamedTuple):
    """The columns of mpc.branch. Angles are in degrees."""

    start: float
    end: float
    resistance: float
    reactance: float
    charging: float
    rating: float
    short_rating: float
    emergency_rating: float
    tap: float
    shift: float
    status: float
    least_angle: float
    most_angle: float


class _Grid:
    """What a case file has in service."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"%.*", "", path.read_text(encoding="utf-8", errors="replace"))

        def entry(name: str, pattern: str) -> str:
            if not (found := re.search(rf"mpc\.{name}\s*=\s*{pattern}", text, re.S)):
                raise ValueError(f"{path.name} is no MATPOWER case: it lacks mpc.{name}")
            return found[1]

        def rows(name: str) -> list[list[float]]:
            lines = entry(name, r"\[(.*?)\]").split(";")
            return [[float(word) for word in line.split()] for line in lines if line.strip()]

        def records(name: str, kind: Any) -> list[Any]:
            return [kind(*row[: len(kind._fields)]) for row in rows(name)]

        self.base = float(entry("baseMVA", r"([\d.]+)"))
        self.buses = {int(b.number): b for b in records("bus", _Bus) if b.kind != _ISOLATED}
        self.branches = [branch for branch in records("branch", _Branch) if branch.status > 0]
        # A second block of mpc.gencost, if any, prices reactive power.
        priced = zip(records("gen", _Generator), rows("gencost"), strict=False)
        running = [(generator, cost) for generator, cost in priced if generator.status > 0]
        self.generators = [generator for generator, _ in running]
        #: Each generator's polynomial, the constant first.
        self.costs = [cost[4 : 4 + int(cost[3])][::-1] for _, cost in running]


def _add_variables(m: Any, grid: _Grid) -> None:
    base, units, lines = grid.base, range(len(grid.generators)), range(len(grid.branches))
    m.va = pyo.Var(list(grid.buses), initialize=0.0)
    m.vm = pyo.Var(list(grid.buses), initialize=1.0)
    for i, bus in grid.buses.items():
        m.vm[i].bounds = bus.least_voltage, bus.most_voltage
        if bus.kind == _REFERENCE:
            m.va[i].fix(0)
    m.pg, m.qg = pyo.Var(units), pyo.Var(units)
    for g, unit in enumerate(grid.generators):
        m.pg[g].bounds = unit.least_real / base, unit.most_real / base
        m.qg[g].bounds = unit.least_reactive / base, unit.most_reactive / base
    for v in (*m.vm.values(), *m.pg.values(), *m.qg.values()):
        v.value = min(max(v.value or 0.0, v.lb), v.ub)

    def rating(_: Any, k: int, end: int) -> tuple[float, float]:
        return -grid.branches[k].rating / base, grid.branches[k].rating / base

    m.p = pyo.Var(lines, range(2), initialize=0.0, bounds=rating)
    m.q = pyo.Var(lines, range(2), initialize=0.0, bounds=rating)


def power_flow(path: str | Path) -> pyo.ConcreteModel:
    """Build the cheapest dispatch of a grid, from a flat start."""
    grid, m = _Grid(Path(path)), pyo.ConcreteModel()
    base, real, reactive = grid.base, {}, {}
    _add_variables(m, grid)
    for i, bus in grid.buses.items():
        real[i] = [-(bus.real_load + bus.conductance * m.vm[i] ** 2) / base]
        reactive[i] = [-(bus.reactive_load - bus.susceptance * m.vm[i] ** 2) / base]
    for g, generator in enumerate(grid.generators):
        real[int(generator.bus)].append(m.pg[g])
        reactive[int(generator.bus)].append(m.qg[g])
    m.flow, m.limit = pyo.ConstraintList(), pyo.ConstraintList()
    for k, line in enumerate(grid.branches):
        ends = int(line.start), int(line.end)
        y = 1 / complex(line.resistance, line.reactance)
        tap = cmath.rect(line.tap or 1.0, math.radians(line.shift))
        own = (y + 0.5j * line.charging) / abs(tap) ** 2, y + 0.5j * line.charging
        mutual = -y / tap.conjugate(), -y / tap
        for end in range(2):
            i, j = ends[end], ends[1 - end]
            size, angle = m.vm[i] * m.vm[j], m.va[i] - m.va[j]
            c, s, a, b = size * pyo.cos(angle), size * pyo.sin(angle), own[end], mutual[end]
            m.flow.add(m.p[k, end] == a.real * m.vm[i] ** 2 + b.real * c + b.imag * s)
            m.flow.add(m.q[k, end] == -a.imag * m.vm[i] ** 2 - b.imag * c + b.real * s)
            m.limit.add(m.p[k, end] ** 2 + m.q[k, end] ** 2 <= (line.rating / base) ** 2)
            real[i].append(-m.p[k, end])
            reactive[i].append(-m.q[k, end])
        spread = m.va[ends[0]] - m.va[ends[1]]
        m.limit.add((math.radians(line.least_angle), spread, math.radians(line.most_angle)))
    m.real = pyo.Constraint(list(grid.buses), rule=lambda _, i: sum(real[i]) == 0)
    m.reactive = pyo.Constraint(list(grid.buses), rule=lambda _, i: sum(reactive[i]) == 0)
    m.f = pyo.Objective(
        expr=sum(
            factor * (base * m.pg[g]) ** power if power else factor
            for g, cost in enumerate(grid.costs)
            for power, factor in enumerate(cost)
            if factor
        )
    )
    return m
