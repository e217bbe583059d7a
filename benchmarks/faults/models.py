"""Working models of several kinds. Each writes about `size` variables, with random data."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from benchmarks.faults.sheet import INF, Sheet


def planning(s: Sheet, size: int, random: Generator) -> None:
    """A linear plan: make, store and sell in each period, for the most profit."""
    n = max(2, size // 3)
    orders, price = random.uniform(2, 6, n), random.uniform(5, 8, n)
    make = s.declare("make", n, 0, random.uniform(7, 9, n))
    stock = s.declare("stock", n, 0, 5)
    sell = s.declare("sell", n, 0)
    for t in range(n):
        s.require("balance", [make[t], -sell[t], -stock[t], *stock[max(t - 1, 0) : t]])
        s.require("order", [sell[t]], orders[t], INF)
    cost = random.uniform(2, 6, n)
    s.objective = sum(cost[t] * make[t] + 0.2 * stock[t] - price[t] * sell[t] for t in range(n))


def transport(s: Sheet, size: int, random: Generator) -> None:
    """Ship from plants to markets, three routes to each, at a convex cost."""
    n = max(2, size // 3)
    demand = random.uniform(1, 3, n)
    ship = s.declare("ship", 3 * n, 0, np.repeat(demand, 3) * random.uniform(0.4, 0.9, 3 * n))
    plants = (np.arange(n).repeat(3) + random.integers(0, 5, 3 * n)) % n
    for j in range(n):
        s.require("demand", ship[3 * j : 3 * j + 3], demand[j])
    order = np.argsort(plants, kind="stable")
    for routes in np.split(order, np.flatnonzero(np.diff(plants[order])) + 1):
        share = demand[routes // 3].sum() / 3
        s.require("supply", [ship[k] for k in routes], -INF, share * random.uniform(1.05, 1.4))
    s.objective = sum(
        c * x + 0.1 * x**2 for c, x in zip(random.uniform(1, 4, 3 * n).tolist(), ship, strict=True)
    )


def racing(s: Sheet, size: int, random: Generator) -> None:
    """Drive a distance in the least time, from rest to rest, against drag."""
    n, drag = max(3, size // 3), random.uniform(0.05, 0.2)
    (time,) = s.declare("time", 1, 0, INF, 3.0)
    place = s.declare("place", n + 1, start=np.linspace(0, 2, n + 1))
    speed = s.declare("speed", n + 1, upper=1.2, start=0.5)
    force = s.declare("force", n, -1, 1)
    for k in range(n):
        s.require("move", [place[k + 1], -place[k], -time / n * (speed[k] + speed[k + 1]) / 2])
        push = [-time / n * force[k], time / n * drag * speed[k] ** 2]
        s.require("push", [speed[k + 1], -speed[k], *push])
    for variable, value in ((place[0], 0), (speed[0], 0), (place[n], 2), (speed[n], 0)):
        s.require("end", [variable], value)
    s.objective = time


def reactors(s: Sheet, size: int, random: Generator) -> None:
    """A square system: cooled tanks in series, with a reaction of order one half."""
    n, f = max(1, size // 3), s.library
    amount = s.declare("amount", n, 0, 2, 0.8, guarded=True)
    heat = s.declare("heat", n, 0.5, 3, 1.0)
    rate = s.declare("rate", n, 0, INF, 0.1)
    for k in range(n):
        feed, speed = random.uniform(0.4, 0.6), random.uniform(0.2, 0.4)
        inflow = [0.5 * amount[k - 1]] if k else []
        s.require("mass", [*inflow, -amount[k], -rate[k]], -feed if k else -1.0)
        inflow = [0.5 * heat[k - 1]] if k else []
        s.require("energy", [*inflow, -heat[k], 0.3 * rate[k]], -0.5 if k else -1.0)
        s.require("kinetics", [rate[k], -speed * f.sqrt(amount[k]) * f.exp(1 - 1 / heat[k])])


def beam(s: Sheet, size: int, random: Generator) -> None:
    """The lightest stepped cantilever, with limits on stress, shape and the tip's deflection."""
    n = max(2, size // 2)
    width = s.declare("width", n, 0.1, 3, 1.0)
    height = s.declare("height", n, 0.2, 5, 2.0)
    arms, load = 1 - np.arange(n) / n, random.uniform(1, 2)
    for k in range(n):
        s.require("stress", [6 * load * arms[k] / (width[k] * height[k] ** 2)], -INF, 10)
        s.require("shape", [height[k], -4 * width[k]], -INF, 0)
    bends = [load * arms[k] ** 2 / n / (width[k] * height[k] ** 3) for k in range(n)]
    s.require("deflection", bends, -INF, 0.3)
    s.objective = sum(w * h for w, h in zip(width, height, strict=True)) / n


def heating(s: Sheet, size: int, random: Generator) -> None:
    """Heat a square plate towards a target, with limits on power and temperature."""
    side = max(2, math.isqrt(size // 2))
    step, target = 1 / (side + 1), random.uniform(0.3, 0.6)
    warmth = s.declare("warmth", side**2, upper=0.9 * target)
    power = s.declare("power", side**2, 0, 10)
    for i, j in np.ndindex(side, side):
        around = [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        flows = [-warmth[a * side + b] for a, b in around if 0 <= a < side and 0 <= b < side]
        k = i * side + j
        s.require(
            "conduct", [4 * warmth[k] + step**2 * warmth[k] ** 3, *flows, -(step**2) * power[k]]
        )
    s.objective = sum((w - target) ** 2 + 1e-3 * p for w, p in zip(warmth, power, strict=True))


def pipeline(s: Sheet, size: int, random: Generator) -> None:
    """Deliver gas through a tree of pipes, at the least pressure at its source."""
    n = max(3, size // 2)
    parents = [int(random.integers(k // 3, k // 2 + 1)) for k in range(n)]
    use = random.uniform(0.5, 1.5, n)
    total, children = use.copy(), [list[int]() for _ in range(n)]
    for k in range(n - 1, 0, -1):
        total[parents[k]] += total[k]
        children[parents[k]].append(k)
    pressure = s.declare("pressure", n, 2, 9, 5.0)
    flow = s.declare("flow", n, 0, INF, total, guarded=True)
    for k in range(n):
        s.require("node", [flow[k], *(-flow[c] for c in children[k])], use[k])
        if k:
            loss = random.uniform(0.5, 2) * (flow[k] / total[k]) ** 1.85
            s.require("pipe", [pressure[parents[k]] ** 2, -(pressure[k] ** 2), -loss])
    s.objective = pressure[0]


def mixture(s: Sheet, size: int, random: Generator) -> None:
    """Chemical equilibrium: the least free energy with given amounts of each element."""
    n, elements = max(3, size), max(2, size // 4)
    moles = s.declare("moles", n, 1e-9, INF, 1.0, guarded=True)
    holders: list[list[int]] = [[] for _ in range(elements)]
    for k in range(n):
        for element in {k % elements, (k + int(random.integers(3))) % elements}:
            holders[element].append(k)
    for species in holders:
        atoms = random.integers(1, 4, len(species)).tolist()
        terms = [a * moles[k] for a, k in zip(atoms, species, strict=True)]
        s.require("element", terms, sum(atoms) * random.uniform(0.9, 1.1))
    energies = random.uniform(-2, 0, n).tolist()
    s.objective = sum(x * (c + s.library.log(x)) for c, x in zip(energies, moles, strict=True))


MODELS: dict[str, Callable[[Sheet, int, Generator], None]] = {
    model.__name__: model
    for model in (planning, transport, racing, reactors, beam, heating, pipeline, mixture)
}
