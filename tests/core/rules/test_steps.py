"""A result says which method took each step."""

import pickle
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from cgbackend import minimize
from cgbackend._problem.log import Log
from cgbackend.backend import Problem, Record, resolve_options
from core.problems import trace

START = [-1.2, 1, -1, 0.5, 2, 0]


def test_kind_beta_and_descent_are_those_of_the_iterates():
    result, steps = trace(rosen, rosen_der, START, "fr", preconditioner="none", max_iter=40)
    assert result.steps == Counter(row.kind for row in result.history[1:])
    assert result.steps["restart"] > 5 < result.steps["rule"]
    before = np.zeros(len(START))
    for row, step in zip(result.history[1:], steps, strict=True):
        g = rosen_der(step.x)
        assert (row.kind == "restart") == np.allclose(step.direction, -g)
        assert step.direction == pytest.approx(-g + row.beta * before, rel=1e-3, abs=1e-3)
        assert row.descent == pytest.approx(g @ step.direction / (g @ g), rel=1e-3)
        before = step.direction


@pytest.mark.parametrize(("preconditioner", "kind"), [("lbfgs", "lbfgs"), ("hessian", "newton")])
def test_another_methods_steps_are_not_the_rules(preconditioner, kind, capsys):
    options = {"preconditioner": preconditioner, "print_level": 1}
    result = minimize(rosen, START, jac=rosen_der, hess=rosen_hess, options=options)
    assert sum(result.steps.values()) == result.nit
    assert result.steps[kind] > 0.4 * result.nit
    assert f"{result.steps[kind]} {kind}" in capsys.readouterr().out


def test_a_record_is_still_a_tuple_of_seven():
    start, _, row, *_ = minimize(rosen, START, jac=rosen_der).history
    assert len(row) == len(row._asdict()) == 7 and Record(*row) == row
    assert (start.kind, row.kind) == ("start", "rule")
    for copy in (pickle.loads(pickle.dumps(row)), row._replace(fun=0.0)):
        assert (copy.kind, copy.beta, copy.descent) == (row.kind, row.beta, row.descent)


def test_a_further_column_brings_a_new_heading():
    lines, row = [], Record(0, 1.0, 1.0, 0.0, 0.0, 0.0, 1)
    log = Log(Problem(None, np.zeros(1)), resolve_options("hz", {"print_level": 5}), lines.append)
    for name, value in [(None, 0), ("mu", 0.1), ("mu", 0.02), (None, 0)]:
        log.show(name, value)
        log.row(row)
    last = [line.split()[-1] for line in lines[1:]]
    assert last == ["evals", "1", "mu", "1.00e-01", "2.00e-02", "evals", "1"]
