"""The operation that makes a model undefined is found, with its row, arguments and variables."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from cgbackend_pyomo import read_model

# At x = (-1, 0, 2): the expression, then what is reported.
CASES = [
    (lambda x: x[2] * pyo.exp(pyo.sqrt(x[0] - x[1])), "sqrt", (-1,), (0, 1), False),
    (lambda x: pyo.log(x[1]) + x[0], "log", (0,), (1,), False),
    (lambda x: x[0] / (x[2] - 2), "division", (-1, 0), (2,), False),
    (lambda x: 1 / x[1], "division", (1, 0), (1,), False),
    (lambda x: x[0] ** 1.5, "power", (-1, 1.5), (0,), False),
    (lambda x: pyo.exp(400 * x[2]), "exp", (800,), (2,), False),
    (lambda x: x[2] + math.inf, "data", (math.inf,), (), False),
    (lambda x: pyo.Expr_if(x[0] >= 0, pyo.log(x[0]), pyo.asin(x[2])), "asin", (2,), (2,), False),
    (lambda x: x[0] * pyo.sqrt(x[1] ** 2 + (x[2] - 2) ** 2), "sqrt", (0,), (1, 2), True),
    (lambda x: pyo.Expr_if(x[0] >= 0, pyo.sqrt(x[1]), pyo.acos(x[0])), "acos", (-1,), (0,), True),
]


@pytest.mark.parametrize("in_objective", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_operation_is_found(case, in_objective):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: -1, 1: 0, 2: 2})
    m.fine = pyo.Constraint(expr=sum(pyo.cos(v) for v in m.x.values()) <= 1)
    m.culprit = (
        pyo.Objective(expr=case[0](m.x)) if in_objective else pyo.Constraint(expr=case[0](m.x) == 1)
    )
    problem = read_model(m).problem
    with np.errstate(all="ignore"):
        found = problem.functions.undefined_operation(problem.x0)
        assert found == (None if in_objective else 1, *case[1:])
        if not in_objective:
            assert (
                problem.functions.undefined_operation(problem.x0, np.array([True, False])) is None
            )
