"""What an engine hands back when it ends."""

from enum import Enum, auto
from typing import NamedTuple

from cgbackend._problem.problem import Mask, Triplets, Vector


class Values(NamedTuple):
    """The objective and the rows at a point, in the user's units."""

    x: Vector
    fun: float
    constraints: Vector


class Linearisation(NamedTuple):
    """The values at a point with their first derivatives, in the user's units."""

    x: Vector
    fun: float
    constraints: Vector
    gradient: Vector
    jacobian: Triplets


class End(Enum):
    """Why an engine stopped. A limit or the callback ends the whole solve instead."""

    CONVERGED = auto()
    #: Solved as well as rounding allows.
    ACCEPTABLE = auto()
    #: A search for a feasible point has found what it was asked for.
    FEASIBLE = auto()
    #: Not feasible, and no nearby point is less violated.
    LEAST_VIOLATION = auto()
    UNBOUNDED = auto()
    #: The variables or the objective have turned out far smaller than their scaling expects.
    SHRUNK = auto()
    #: A variable is far larger than its unit, in which its slope is too weak to move it.
    PLATEAU = auto()
    #: The objective has become far steeper than its scaling expects.
    STEEP = auto()
    #: The steps stay short, since the linearised rows can hardly be met.
    JAMMED = auto()
    #: The first mu was below the usual one, and no step is acceptable.
    STARTED_LOW = auto()
    STUCK = auto()


class EngineOutcome(NamedTuple):
    """Where an engine ended and why. At a least violation, the multipliers weigh the rows."""

    ending: End
    at: Linearisation
    multipliers: Vector
    #: Why it stopped, or what a solution lacks, as a clause about "it".
    reason: str = ""
    #: The variables that count as on a bound, though they lie just beside it.
    beside: Mask | None = None

    @property
    def solved(self) -> bool:
        return self.ending in (End.CONVERGED, End.ACCEPTABLE)

    @property
    def is_final(self) -> bool:
        """Whether no other engine need run."""
        return self.solved or self.ending is End.UNBOUNDED
