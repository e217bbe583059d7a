"""A point with the values and derivatives that were evaluated there."""

from typing import NamedTuple

import numpy as np

from cgbackend._problem.problem import Mask, Vector

NO_ROWS: Vector = np.empty(0)


class Point(NamedTuple):
    """An evaluated point. `gradient` is the Lagrangian's, without the bounds' part."""

    x: Vector
    fun: float
    gradient: Vector
    constraints: Vector = NO_ROWS
    multipliers: Vector = NO_ROWS
    #: Variables that count as held by a bound though they lie beside it, since the function is
    #: undefined on it. Each one's slope points away from that bound.
    held: Mask | None = None

    def copy(self) -> Point:
        """Detach the point from the descent's buffers."""
        return self._replace(x=self.x.copy(), gradient=self.gradient.copy())
