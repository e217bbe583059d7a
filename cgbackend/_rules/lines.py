"""What a line search or a first trial step sees, and the first steps that papers use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import nan, sqrt
from typing import NamedTuple


class PastStep(NamedTuple):
    """A step taken: its length, and f, g.d and |d|^2 where it began."""

    step: float
    f: float
    gd: float
    dd: float


class Line(ABC):
    """The function phi(a) = f(x + a d) of one step, where d is downhill."""

    def __init__(self, f: float, gd: float, gg: float, dd: float, past: Sequence[PastStep]) -> None:
        #: phi(0), phi'(0), |g|^2 and |d|^2.
        self.f, self.gd, self.gg, self.dd = f, gd, gg, dd
        #: The steps that led here, the latest last.
        self.past = past
        #: The first trial step, once it is chosen.
        self.first = nan

    @abstractmethod
    def value(self, step: float) -> float:
        """Return phi(step), or inf where it is undefined."""

    @abstractmethod
    def slope(self, step: float) -> float:
        """Return phi'(step), or NaN where it is undefined."""


def unit(line: Line) -> float:
    return 1.0


def same_length(line: Line) -> float:
    """Move as far as the last step did; at first, by 1."""
    distance = line.past[-1].step * sqrt(line.past[-1].dd) if line.past else 1.0
    return distance / sqrt(line.dd)


def same_decrease(line: Line) -> float:
    """Predict the decrease that the last step predicted; at first, move by 1."""
    return line.past[-1].step * line.past[-1].gd / line.gd if line.past else same_length(line)
