"""Without a factor, the named CG rule does the work."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from cgbackend import minimize
from core.problems import HS71

NO_FACTOR = [{"preconditioner": "none"}, {"preset": "paper"}, {"preset": "plain"}]


@pytest.mark.parametrize("options", NO_FACTOR)
def test_the_rule_takes_the_steps(options, capsys):
    result = minimize(**HS71, options=options | {"print_level": 5})
    assert result.status in ("converged", "acceptable", "small_change")
    assert result.fun == pytest.approx(17.014, abs=0.01)
    assert result.steps["rule"] > 0 and set(result.steps) <= {"rule", "restart"}
    log = capsys.readouterr().out
    assert "Engine: augmented Lagrangian round ntt_prp" in log and "penalty" in log


def test_a_row_without_limits_restricts_nothing():
    rows = [
        NonlinearConstraint(lambda x: np.log(x[0]), -np.inf, np.inf),
        LinearConstraint([1, 1], ub=10),
    ]
    for options in ({}, NO_FACTOR[0]):
        result = minimize(
            lambda x: (x[0] + 1) ** 2 + (x[1] - 2) ** 2, [1, 1], constraints=rows, options=options
        )
        assert result.success and result.x == pytest.approx([-1, 2], abs=1e-6)
