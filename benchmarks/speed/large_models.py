"""Large Pyomo models, written the way users write them: the default of `--models`."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo


def rosenbrock(n: int = 100_000) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(n), initialize=lambda _, i: 1.0 if i % 2 else -1.2)
    m.f = pyo.Objective(
        expr=sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(0, n, 2))
    )
    return m


def engvall(n: int = 100_000) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(n), initialize=2.0)
    m.f = pyo.Objective(
        expr=sum((x[i] ** 2 + x[i + 1] ** 2) ** 2 - 4 * x[i] + 3 for i in range(n - 1))
    )
    return m


def logistic(rows: int = 15_000) -> pyo.ConcreteModel:
    """Sparse logistic regression. Rows differ in length, and the sum sits inside a quotient."""
    rng = np.random.default_rng(0)
    features = rows // 5
    m = pyo.ConcreteModel()
    m.w = w = pyo.Var(range(features), initialize=0.0)

    def margin() -> Any:
        columns = rng.choice(features, rng.integers(3, 20), replace=False).tolist()
        entries = rng.normal(size=len(columns)).tolist()
        return sum(a * w[j] for a, j in zip(entries, columns, strict=True))

    loss = sum(pyo.log(1 + pyo.exp(margin())) for _ in range(rows))
    m.f = pyo.Objective(expr=(loss + sum(v**2 for v in w.values())) / 10)
    return m


def charges(count: int = 200) -> pyo.ConcreteModel:
    """Charges in a harmonic trap: a dense Hessian, and many minima within 0.1% of each other."""
    start = np.random.default_rng(1).normal(size=(count, 3)) * 3
    m = pyo.ConcreteModel()
    m.p = p = pyo.Var(range(count), range(3), initialize=lambda _, i, k: float(start[i, k]))
    repulsion = sum(
        1 / pyo.sqrt(sum((p[i, k] - p[j, k]) ** 2 for k in range(3)))
        for i in range(count)
        for j in range(i)
    )
    m.f = pyo.Objective(expr=repulsion + 0.5 * sum(v**2 for v in p.values()))
    return m


def denoise(side: int = 200) -> pyo.ConcreteModel:
    """Smoothed total variation, with bounds, a mutable Param and a named Expression."""
    grid = np.linspace(-1, 1, side)
    noise = np.random.default_rng(2).normal(scale=0.2, size=(side, side))
    image = (np.hypot(*np.meshgrid(grid, grid)) < 0.6) + noise
    m = pyo.ConcreteModel()
    m.u = u = pyo.Var(range(side), range(side), bounds=(0, 1), initialize=0.5)
    m.weight = pyo.Param(initialize=0.1, mutable=True)
    m.variation = pyo.Expression(
        expr=sum(
            pyo.sqrt(0.01 + (u[i + 1, j] - u[i, j]) ** 2 + (u[i, j + 1] - u[i, j]) ** 2)
            for i in range(side - 1)
            for j in range(side - 1)
        )
    )
    misfit = sum((v - float(image[k])) ** 2 for k, v in u.items())
    m.f = pyo.Objective(expr=0.5 * misfit + m.weight * m.variation)
    return m


def torsion(side: int = 150) -> pyo.ConcreteModel:
    """Elastic-plastic torsion: ill-conditioned, with fixed variables and many active bounds."""
    h = 1 / (side - 1)

    def reach(_: Any, i: int, j: int) -> tuple[float, float]:
        distance = h * min(i, j, side - 1 - i, side - 1 - j)
        return -distance, distance

    m = pyo.ConcreteModel()
    m.v = v = pyo.Var(range(side), range(side), bounds=reach, initialize=0.0)
    for var in v.values():
        if var.ub == 0:
            var.fix(0)
    energy = sum(
        0.5 * ((v[i + 1, j] - v[i, j]) ** 2 + (v[i, j + 1] - v[i, j]) ** 2) / h - 5 * h * v[i, j]
        for i in range(side - 1)
        for j in range(side - 1)
    )
    m.f = pyo.Objective(expr=energy)
    return m


def oscillator(steps: int = 5_000) -> pyo.ConcreteModel:
    """Optimal control of a Van der Pol oscillator: long chains of equalities."""
    h = 10 / steps
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(steps + 1), bounds=(-0.25, None), initialize=0.0)
    m.y = y = pyo.Var(range(steps + 1), initialize=0.0)
    m.u = u = pyo.Var(range(steps), bounds=(-1, 1), initialize=0.0)
    x[0].fix(0)
    y[0].fix(1)
    m.dx = pyo.Constraint(
        range(steps),
        rule=lambda _, k: x[k + 1] == x[k] + h * ((1 - y[k] ** 2) * x[k] - y[k] + u[k]),
    )
    m.dy = pyo.Constraint(range(steps), rule=lambda _, k: y[k + 1] == y[k] + h * x[k])
    m.f = pyo.Objective(expr=sum(x[k] ** 2 + y[k] ** 2 + u[k] ** 2 for k in range(steps)))
    return m


def entropy(n: int = 30_000) -> pyo.ConcreteModel:
    """Maximum entropy under a few dense constraints."""
    m = pyo.ConcreteModel()
    m.p = p = pyo.Var(range(n), bounds=(1e-9, None), initialize=1.0)
    m.total = pyo.Constraint(expr=sum(p.values()) == n)
    m.moment = pyo.Constraint(
        range(1, 4),
        rule=lambda _, k: (
            sum(math.cos(k * math.pi * i / n) * p[i] for i in range(n)) >= 0.2 * n / k
        ),
    )
    m.f = pyo.Objective(expr=-sum(v * pyo.log(v) for v in p.values()), sense=pyo.maximize)
    return m


UNCONSTRAINED = (rosenbrock, engvall, logistic, charges)
BOUNDED = (denoise, torsion)
CONSTRAINED = (oscillator, entropy)
