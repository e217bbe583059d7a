import itertools

import casadi
import numpy as np
import pytest

from cgbackend import minimize
from cgbackend_bench.problems import SaltAndPepper


def test_the_functional_is_the_published_sum_over_noisy_pixels():
    problem = SaltAndPepper(9, 0.4)
    x = np.random.default_rng(1).uniform(1, 254, len(problem.start()))
    image, noisy = problem.restored(x), problem.noisy != problem.original
    expected = 0.0
    for (i, j), (di, dj) in itertools.product(
        np.argwhere(noisy), [(0, 1), (1, 0), (0, -1), (-1, 0)]
    ):
        if 0 <= i + di < 9 and 0 <= j + dj < 9:
            phi = np.sqrt(100 + (image[i, j] - image[i + di, j + dj]) ** 2)
            expected += phi if noisy[i + di, j + dj] else 2 * phi
    nlp = problem.casadi()
    assert float(casadi.Function("f", [nlp["x"]], [nlp["f"]])(x)) == pytest.approx(expected)


def test_each_phase_raises_the_psnr():
    problem = SaltAndPepper(64, 0.7)
    assert np.isin(problem.noisy, (0, 255)).mean() == pytest.approx(0.7, abs=0.03)
    assert problem.psnr(problem.original + 2.55) == pytest.approx(40)
    x, f = problem.casadi().values()
    both = casadi.Function("f", [x], [f, casadi.gradient(f, x)])
    found = minimize(lambda v: [r.full() for r in both(v)], problem.start(), jac=True, tol=1e-2)
    images = problem.noisy, problem.filtered, problem.restored(found.x)
    assert (np.diff([problem.psnr(image) for image in images]) > 1).all()
