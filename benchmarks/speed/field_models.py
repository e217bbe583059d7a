"""Constrained Pyomo models of the kinds that people bring to Ipopt.

The control and geometry problems follow the definitions in Dolan, Moré and Munson, "Benchmarking
Optimization Software with COPS 3.0" (2004).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

#: Each state, with its derivative at one node.
Rates = Sequence[tuple[Any, Any]]


def _trapezoid(m: Any, h: Any, steps: int, rates: Callable[[int], Rates]) -> None:
    m.ode = pyo.ConstraintList()
    before = rates(0)
    for k in range(steps):
        after = rates(k + 1)
        for (x, a), (_, b) in zip(before, after, strict=True):
            m.ode.add(x[k + 1] == x[k] + 0.5 * h * (a + b))
        before = after


def rocket(steps: int = 3_200) -> pyo.ConcreteModel:
    """Goddard's rocket: the greatest height, with a singular arc. The optimum is 1.01283."""
    m, nodes = pyo.ConcreteModel(), range(steps + 1)
    m.h = pyo.Var(nodes, bounds=(1, None), initialize=1.0)
    m.v = pyo.Var(nodes, bounds=(0, None), initialize=lambda _, k: k / steps * (1 - k / steps))
    m.w = pyo.Var(nodes, bounds=(0.6, 1), initialize=lambda _, k: 1 - 0.4 * k / steps)
    m.u = pyo.Var(nodes, bounds=(0, 3.5), initialize=1.75)
    m.dt = pyo.Var(bounds=(0, None), initialize=1 / steps)
    for variable, value in ((m.h[0], 1), (m.v[0], 0), (m.w[0], 1), (m.w[steps], 0.6)):
        variable.fix(value)

    def rates(k: int) -> Rates:
        drag = 310 * m.v[k] ** 2 * pyo.exp(-500 * (m.h[k] - 1))
        return (m.h, m.v[k]), (m.v, (m.u[k] - drag) / m.w[k] - 1 / m.h[k] ** 2), (m.w, -2 * m.u[k])

    _trapezoid(m, m.dt, steps, rates)
    m.f = pyo.Objective(expr=m.h[steps], sense=pyo.maximize)
    return m


def steering(steps: int = 3_200) -> pyo.ConcreteModel:
    """Steer a particle to a height and speed in the least time, 0.554571."""
    m, nodes = pyo.ConcreteModel(), range(steps + 1)
    m.u = pyo.Var(nodes, bounds=(-math.pi / 2, math.pi / 2), initialize=0.0)
    m.x, m.vy = pyo.Var(nodes, initialize=0.0), pyo.Var(nodes, initialize=0.0)
    m.y = pyo.Var(nodes, initialize=lambda _, k: 5 * k / steps)
    m.vx = pyo.Var(nodes, initialize=lambda _, k: 45 * k / steps)
    m.t = pyo.Var(bounds=(0, None), initialize=1.0)
    for variable in (m.x[0], m.y[0], m.vx[0], m.vy[0], m.y[steps], m.vx[steps], m.vy[steps]):
        variable.fix()

    def rates(k: int) -> Rates:
        along, up = 100 * pyo.cos(m.u[k]), 100 * pyo.sin(m.u[k])
        return (m.x, m.vx[k]), (m.y, m.vy[k]), (m.vx, along), (m.vy, up)

    _trapezoid(m, m.t / steps, steps, rates)
    m.f = pyo.Objective(expr=m.t)
    return m


def catalyst(steps: int = 3_200) -> pyo.ConcreteModel:
    """Mix two catalysts along a tube. The control has a singular arc; the optimum is -0.048056."""
    m, nodes = pyo.ConcreteModel(), range(steps + 1)
    m.u = pyo.Var(nodes, bounds=(0, 1), initialize=0.0)
    m.a, m.b = pyo.Var(nodes, initialize=1.0), pyo.Var(nodes, initialize=0.0)
    m.a[0].fix()
    m.b[0].fix()

    def rates(k: int) -> Rates:
        u, a, b = m.u[k], m.a[k], m.b[k]
        return (m.a, u * (10 * b - a)), (m.b, u * (a - 10 * b) - (1 - u) * b)

    _trapezoid(m, 1 / steps, steps, rates)
    m.f = pyo.Objective(expr=m.a[steps] + m.b[steps] - 1)
    return m


def chain(steps: int = 6_400) -> pyo.ConcreteModel:
    """A hanging chain of length 4, with energy 5.06848."""
    m, nodes = pyo.ConcreteModel(), range(steps + 1)
    m.u = pyo.Var(nodes, initialize=lambda _, k: 8 * (k / steps - 0.25))
    m.y = pyo.Var(nodes, initialize=lambda _, k: 8 * k / steps * (0.5 * k / steps - 0.25) + 1)
    m.y[0].fix(1)
    m.y[steps].fix(3)
    _trapezoid(m, 1 / steps, steps, lambda k: ((m.y, m.u[k]),))
    piece = [pyo.sqrt(1 + m.u[k] ** 2) * (0.5 if k in (0, steps) else 1) / steps for k in nodes]
    m.length = pyo.Constraint(expr=sum(piece) == 4)
    m.f = pyo.Objective(expr=sum(m.y[k] * piece[k] for k in nodes))
    return m


def cam(n: int = 1_600) -> pyo.ConcreteModel:
    """The convex cam of greatest area."""
    m, step = pyo.ConcreteModel(), 2 * math.pi / (5 * (n + 1))
    m.r = pyo.Var(range(n), bounds=(1, 2), initialize=1.5)
    r = [1, 1, *m.r.values(), 2, m.r[n - 1]]
    m.convex = pyo.Constraint(
        range(1, n + 3),
        rule=lambda _, i: 2 * math.cos(step) * r[i - 1] * r[i + 1] <= r[i] * (r[i - 1] + r[i + 1]),
    )
    m.curvature = pyo.Constraint(
        range(1, n + 2), rule=lambda _, i: (-1.5 * step, r[i + 1] - r[i], 1.5 * step)
    )
    m.f = pyo.Objective(expr=math.pi / n * sum(m.r.values()), sense=pyo.maximize)
    return m


def polygon(n: int = 100) -> pyo.ConcreteModel:
    """The largest polygon of unit diameter: many local maxima near 0.785."""
    m, corners = pyo.ConcreteModel(), range(n)
    m.r = r = pyo.Var(
        corners, bounds=(0, 1), initialize=lambda _, i: 4 * (i + 1) * (n - i) / (n + 1) ** 2
    )
    m.a = a = pyo.Var(corners, bounds=(0, math.pi), initialize=lambda _, i: math.pi * (i + 1) / n)
    r[n - 1].fix(0)
    a[n - 1].fix(math.pi)
    m.order = pyo.Constraint(range(n - 1), rule=lambda _, i: a[i] <= a[i + 1])
    m.apart = pyo.Constraint(
        [(i, j) for i in corners for j in range(i)],
        rule=lambda _, i, j: r[i] ** 2 + r[j] ** 2 - 2 * r[i] * r[j] * pyo.cos(a[i] - a[j]) <= 1,
    )
    area = sum(0.5 * r[i] * r[i + 1] * pyo.sin(a[i + 1] - a[i]) for i in range(n - 1))
    m.f = pyo.Objective(expr=area, sense=pyo.maximize)
    return m


def heating(side: int = 120, dimensions: int = 2) -> pyo.ConcreteModel:
    """Control a semilinear elliptic equation, with limits on the state and the control."""
    m, h = pyo.ConcreteModel(), 1 / (side + 1)
    grid = [tuple(map(int, p)) for p in np.ndindex(*[side] * dimensions)]
    m.y = pyo.Var(grid, bounds=(None, 0.11), initialize=0.0)
    m.u = pyo.Var(grid, bounds=(-5, 5), initialize=0.0)

    def balance(_: Any, *p: int) -> Any:
        around = [(*p[:d], p[d] + s, *p[d + 1 :]) for d in range(dimensions) for s in (-1, 1)]
        laplacian = 2 * dimensions * m.y[p] - sum(m.y[q] for q in around if q in m.y)
        return laplacian == h * h * (pyo.exp(m.y[p]) + m.u[p])

    def wanted(p: Sequence[int]) -> float:
        return math.prod(math.sin(2 * math.pi * h * (c + 1)) for c in p)

    m.pde = pyo.Constraint(grid, rule=balance)
    cost = sum((m.y[p] - wanted(p)) ** 2 + 1e-3 * m.u[p] ** 2 for p in grid)
    m.f = pyo.Objective(expr=0.5 * h**dimensions * cost)
    return m


def heating_3d(side: int = 22) -> pyo.ConcreteModel:
    return heating(side, 3)


CONSTRAINED = (rocket, steering, catalyst, chain, cam, polygon, heating, heating_3d)
