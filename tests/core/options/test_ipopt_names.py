"""Options that were addressed to Ipopt."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import cgbackend
from cgbackend import OptionError
from cgbackend._problem.opposite import _Negated
from cgbackend._problem.problem import Functions, SharedSums
from cgbackend.stand_in import merged_options, with_options_file


def test_a_limit_on_the_violation_tightens_and_never_loosens():
    assert merged_options("hz", {"constr_viol_tol": 1e-4}, {}) == {}
    tighter = {"constr_viol_tol": 1e-4, "tol": 1e-3}
    assert merged_options("hz", tighter, {}) == tighter


def test_our_own_limits_replace_ipopts():
    given = {"Max_Iter": 5, "max_cpu_time": 1, "delta": 1}
    own = {"max_iter": 900, "max_wall_time": 60, "delta": 0.01}
    with pytest.warns(UserWarning, match="delta") as caught:
        assert merged_options("hz", given, own) == own
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert merged_options("hz", given, {}) == {"max_ipopt_iter": 5, "max_cpu_time": 1}


def test_the_options_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert with_options_file({"tol": 1}, True) == {"tol": 1}
    Path("ipopt.opt").write_bytes(b'\xef\xbb\xbf# Jo\'s\r\nTOL 1D-5 # why\r\n\r\nsb "Yes"')
    assert with_options_file({"tol": 1}, True) == {"tol": "1e-5", "sb": "yes"}
    assert with_options_file({"tol": 1}, False) == {"tol": 1, "sb": "yes"}
    assert with_options_file({"option_file_name": ""}, True) == {}
    for text, cause in (("tol 1 max_iter", "ends in max_iter"), ('sb "yes', "quotation")):
        Path("other.opt").write_text(text)
        with pytest.raises(OptionError, match=rf"other\.opt .*{cause}"):
            with_options_file({"option_file_name": "other.opt"}, True)


def test_a_negative_objective_factor_maximises():
    seen = []
    result = cgbackend.minimize(
        lambda x: 4 - (x[0] - 3) ** 2,
        [0.0],
        bounds=[(None, 2)],
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        options={"obj_scaling_factor": -1},
    )
    assert result.success
    assert (result.x[0], result.fun, result.jac[0], seen[-1]) == pytest.approx((2, 3, 2, 3))


def test_maximising_reaches_the_model_with_hidden_variables():
    class Square(Functions):
        def objective(self, x, gradient):
            gradient[:] = 2 * x
            return x @ x

        def shared_sums(self):
            return SharedSums(Square(), np.copy)

    hidden, slope = _Negated(Square()).shared_sums().functions, np.empty(1)
    hidden.gradient(np.array([3.0]), 1.0, np.empty(0), slope)
    assert (hidden.values(np.array([3.0]))[0], slope[0]) == (-9, -6)
