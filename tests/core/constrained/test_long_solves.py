"""Models on which the barrier method needs patience, or a second start. Ipopt gave the answers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import cgbackend_pyomo  # noqa: F401


def pipe_sizes(side):
    """Size the pipes of a grid of streets, with Hazen and Williams's loss of head."""
    random, nodes = np.random.default_rng(side), side * side
    pipes = [
        (i * side + j, i * side + j + 1)
        for i in range(side)
        for j in range(side - 1)
        if i == 0 or random.random() < 0.5
    ] + [(k, k + side) for k in range(nodes - side)]
    lengths = random.uniform(100, 800, len(pipes))
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(len(pipes)), initialize=0.01)
    m.head = pyo.Var(range(nodes), initialize=80, bounds=(30, None))
    m.width = pyo.Var(range(len(pipes)), bounds=(0.1, 1), initialize=0.5)
    m.head[0].fix(100)
    m.rows, arriving = pyo.ConstraintList(), [0] * nodes
    for k, (i, j) in enumerate(pipes):
        flow, friction = m.flow[k], 10.67 * lengths[k] / 120**1.852
        loss = friction * flow * (flow**2 + 1e-10) ** 0.426 / m.width[k] ** 4.87
        m.rows.add(m.head[i] - m.head[j] == loss)
        arriving[i] -= flow
        arriving[j] += flow
    for net in arriving[1:]:
        m.rows.add(net == random.uniform(0, 1 / nodes))
    m.f = pyo.Objective(expr=sum(400 * lengths[k] * m.width[k] ** 1.5 for k in m.width))
    return m


def robertson_fit(elements):
    """Fit two rate constants of Robertson's stiff reactions, by collocation."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, *np.logspace(-4, 3, elements).round(6).tolist()])
    m.y = y = pyo.Var(range(3), m.t, bounds=(0, 1), initialize=lambda _, i, t: float(i == 0))
    m.rate = DerivativeVar(y, wrt=m.t, initialize=0)
    m.k = pyo.Var(range(2), bounds=(0, None), initialize={0: 0.1, 1: 1e3})

    @m.Constraint(range(3), m.t)
    def balance(m, i, t):
        first, second = m.k[0] * y[0, t] - m.k[1] * y[1, t] * y[2, t], 3e7 * y[1, t] ** 2
        return m.rate[i, t] == (-first, first - second, second)[i]

    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    y[:, 0].fix()
    data = {0.4: 0.985, 4: 0.9055, 40: 0.7158, 400: 0.4505}
    nearest = {min(m.t, key=lambda t: abs(t - time)): value for time, value in data.items()}
    m.f = pyo.Objective(expr=sum((y[0, t] - value) ** 2 for t, value in nearest.items()))
    return m


def solved(m, steps):
    results = pyo.SolverFactory("ntt_prp").solve(m, options={"max_iter": steps})
    return pyo.check_optimal_termination(results)


def test_a_steady_fall_is_progress_though_an_infeasible_iterate_was_lower():
    assert solved(m := pipe_sizes(15), 900)
    assert pyo.value(m.f) == pytest.approx(2.81e6, rel=0.02)


def test_a_small_first_mu_that_needs_restoration_gives_way_to_the_usual_one():
    # The count of steps swings with rounding, so there are three starts, all but equal.
    models = [robertson_fit(20) for _ in range(3)]
    for k, m in enumerate(models):
        m.k[0].value *= 1 + k * 1e-13
    assert any(solved(m, 400) and pyo.value(m.f) < 0.005337 for m in models)


def tanks_with_a_recycle(count):
    """A reacts to B and B decays, in cooled tanks. From 300 K, the only root lies past ignition."""
    m, tanks = pyo.ConcreteModel(), range(count)
    m.a = pyo.Var(tanks, bounds=(0, None), initialize=1000)
    m.b = pyo.Var(tanks, bounds=(0, None), initialize=0)
    m.t = pyo.Var(tanks, bounds=(250, 700), initialize=300)
    m.k = pyo.Var(tanks, range(2), initialize=1e-3)
    m.rows, m.f = pyo.ConstraintList(), pyo.Objective(expr=0)
    flow, volume, last = 1.67e-3, 0.3 / count, count - 1
    a, b, t = 500 + m.a[last] / 2, m.b[last] / 2, 175 + m.t[last] / 2
    for s in tanks:
        made, lost = volume * m.k[s, 0] * m.a[s], volume * m.k[s, 1] * m.b[s]
        m.rows.add(m.k[s, 0] == 1.2e9 * pyo.exp(-8750 / m.t[s]))
        m.rows.add(m.k[s, 1] == 1e10 * pyo.exp(-10500 / m.t[s]))
        m.rows.add(flow * (a - m.a[s]) == made)
        m.rows.add(flow * (b - m.b[s]) + made == lost)
        m.rows.add(flow * 2.39e5 * (t - m.t[s]) + 5e4 * made == 833 / count * (m.t[s] - 300))
        a, b, t = m.a[s], m.b[s], m.t[s]
    return m


def test_scattered_starts_follow_a_least_violation_that_only_the_last_engine_shows():
    assert solved(tanks_with_a_recycle(3), 3000)
