"""Notices a solve that slides down a curved valley whose floor is already flat to the tolerance.

Each long L-BFGS step ends a little way up a wall, so the gradient stays large however little is
left to gain. The first steps after a restart are short, and go down to the floor.
"""

from cgbackend._cg.direction import Direction
from cgbackend._linalg.kernels import total_size
from cgbackend._problem.run import Run
from cgbackend._verdict.remainder import accuracy_for, small_gain

#: With no more variables than this, steps are cheap enough to follow the valley to its end.
_FEW_VARIABLES = 1000
_FLAT = 0.1  # as a share of the tolerance
_WALL = 10.0  # times the tolerance
_FIRST_STEP, _FIRST_WAIT = 40, 10


class Valley:
    """Says when to restart. It ends no solve: the verdict weighs the point as it does any other."""

    def __init__(self, run: Run, n: int) -> None:
        self._run, self._n = run, n
        self._next, self._wait = _FIRST_STEP, _FIRST_WAIT

    def is_time_to_land(self, last: Direction, residual: float, tol: float) -> bool:
        """Tell whether the run's last quarter has gained next to nothing, on a flat floor."""
        run, history = self._run, self._run.history
        if self._n <= _FEW_VARIABLES or run.nit < self._next or residual <= _WALL * tol:
            return False
        quarter, now = run.nit // 4, history[-1].fun
        gained = min(history[0].fun - now, self._n)
        if history[-1 - quarter].fun - now > small_gain(accuracy_for(run.options.tol), gained):
            return False
        # This is the least max norm of any gradient that has this slope along d.
        if -last.slope / total_size(last.vector) > _FLAT * tol:
            return False
        self._next, self._wait = run.nit + self._wait, 2 * self._wait
        return True
