"""The families of problems by name. Most can be posed again in other units."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from benchmarks.stress import long, small
from benchmarks.stress.problem import OtherUnits, RandomProblem

_DECADES = 10
_PREFIX = "rescaled_"


def scaled(rng: Generator) -> RandomProblem:
    """A `convex` problem with its objective, rows or variables, or all three, out of scale."""
    plain = small.convex(rng)
    decades = np.array([(8, 0, 0), (0, 8, 0), (0, 0, 8), (4, 4, 4)])[rng.integers(4)]
    sizes = 1, plain.row_count, plain.x0.size
    (weight,), rows, variables = (
        10 ** rng.uniform(-most, most, size) for most, size in zip(decades, sizes, strict=True)
    )
    return plain.in_units(OtherUnits(weight, rows, variables))


def _other_units(rng: Generator, problem: RandomProblem) -> OtherUnits:
    """Rescale the objective, the rows, the variables or several, alike or each on its own."""
    chosen = np.zeros(3, bool)
    while not chosen.any():
        chosen = (rng.random(3) < 0.6) & [True, bool(problem.rows), True]

    def factors(size: int, is_scaled: np.bool) -> np.ndarray:
        # Along a mesh, all points share their units.
        alike = size > small.LARGEST or rng.random() < 0.3
        decades = rng.uniform(-_DECADES, _DECADES, 1 if alike else size)
        return np.full(size, 10 ** (is_scaled * decades))

    sizes = 1, problem.row_count, problem.x0.size
    (weight,), rows, variables = map(factors, sizes, chosen, strict=True)
    return OtherUnits(weight, rows, variables)


_MAKERS: dict[str, Callable[[Generator], RandomProblem]] = {
    maker.__name__: maker
    for maker in (
        small.convex,
        small.nonconvex,
        scaled,
        small.degenerate,
        small.infeasible,
        small.unbounded,
        small.no_rows,
        small.valley,
        small.square,
        long.chain,
        long.discretised,
        long.fine_mesh,
    )
}
#: Each holds, seed for seed, the problems of the family that it is named after.
RESCALED = [_PREFIX + name for name in _MAKERS if name not in ("scaled", "chain", "fine_mesh")]
FAMILIES = [*_MAKERS, *RESCALED]
#: A dear family gets a problem once in this many turns.
EVERY = {"fine_mesh": 50}


def generate(family: str, seed: int) -> RandomProblem:
    name = family.removeprefix(_PREFIX)
    rng = np.random.default_rng([seed, *name.encode()])
    problem = _MAKERS[name](rng)
    return problem if name == family else problem.in_units(_other_units(rng, problem))
