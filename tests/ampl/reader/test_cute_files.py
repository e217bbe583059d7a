"""Every CUTE file against a plain evaluator, whose derivatives come from a complex step."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array

from ampl_files import PlainModel
from cgbackend_ampl import read_nl
from terms_expressions import hessian_times

STEP = 1e-40


def check(path, rng):
    model = read_nl(path, relax_integrality=True)
    problem = model.problem()
    functions, n, m = problem.functions, problem.x0.size, problem.row_lower.size
    lower, upper = problem.lower, problem.upper
    x = np.clip(problem.x0, lower, upper)
    inside = rng.uniform(np.maximum(lower, x - 1), np.minimum(upper, x + 1))
    x += 0.01 * (inside - x)
    v, y = rng.normal(size=n) * np.minimum(np.abs(x) + 1e-6, 1), rng.normal(size=m)
    plain = PlainModel(path.read_text(), x + 1j * STEP * v)
    plain.outputs[0] *= model.sign
    values, slopes = plain.outputs.real, plain.outputs.imag / STEP
    assert_array_equal(problem.x0, plain.x0)
    assert_array_equal([lower, upper], plain.bounds["b"])
    assert_array_equal([problem.row_lower, problem.row_upper], plain.bounds["r"])

    def close(actual, expected, tolerance=1e-9):
        assert np.isfinite(expected).all()
        assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, err_msg=path.name)

    def lagrangian_gradient(point):
        functions.values(point)
        functions.gradient(point, 0.5, y, out := np.empty(n))
        return out

    gradient = np.empty(n)
    close([functions.objective(x, gradient), gradient @ v], [values[0], slopes[0]])
    close(np.append(*functions.values(x)), values)
    rows, columns, entries = functions.jacobian(x)
    close(coo_array((entries, (rows, columns)), shape=(m, n)).tocsr() @ v, slopes[1:])
    close(lagrangian_gradient(x) @ v, 0.5 * slopes[0] + y @ slopes[1:])
    change = (lagrangian_gradient(x + 1e-6 * v) - lagrangian_gradient(x - 1e-6 * v)) / 2e-6
    size = np.abs(change).max() + 1e-3 * functions.gradient_terms(x, 0.5, y).max() or 1.0
    close(hessian_times(functions.hessian(x, 0.5, y), v) / size, change / size, 1e-5)


def test_values_and_derivatives(shared):
    paths = sorted((shared / "cute").glob("*.nl"))
    assert len(paths) == 146
    for path in paths:
        check(path, np.random.default_rng(0))
