"""Small Pyomo models that fail, written in a line, and a way to read what is said of them."""

import json

import pyomo.environ as pyo

from cgbackend.backend import resolve_options, solve
from cgbackend_pyomo import read_model


def model(variables, objective=None, sense=pyo.minimize, **rows):
    """`variables` maps each name to a start, or to (start, lower, upper)."""
    m = pyo.ConcreteModel()
    for name, given in variables.items():
        start, *bounds = given if isinstance(given, tuple) else (given, None, None)
        m.add_component(name, pyo.Var(initialize=start, bounds=tuple(bounds)))
    if objective:
        m.f = pyo.Objective(expr=objective(m), sense=sense)
    for name, row in rows.items():
        m.add_component(name, pyo.Constraint(expr=row(m)))
    return m


def failure(m, status=None, **options):
    solution = solve(read_model(m).problem, resolve_options("ntt_prp", options))
    assert not solution.success and status in (None, solution.status), solution.message
    assert "error" not in solution.diagnosis
    assert json.loads(json.dumps(solution.diagnosis, allow_nan=False)) == solution.diagnosis
    return solution


def names(entries):
    return {entry["name"] for entry in entries}
