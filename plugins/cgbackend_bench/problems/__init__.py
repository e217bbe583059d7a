"""The collections of test problems, by name. No name occurs in both."""

from cgbackend_bench.problems._andrei import PROBLEMS as _ANDREI
from cgbackend_bench.problems._image import SaltAndPepper
from cgbackend_bench.problems._mgh import ANY_SIZE as _ANY_SIZE
from cgbackend_bench.problems._mgh import FIXED_SIZE as _FIXED_SIZE
from cgbackend_bench.problems._mgh import INSTANCES as MGH_INSTANCES
from cgbackend_bench.problems._problem import TestProblem

__all__ = ["ANDREI", "MGH", "MGH_INSTANCES", "SaltAndPepper", "TestProblem"]

ANDREI = {problem.name: problem for problem in _ANDREI}
MGH = {problem.name: problem for problem in (*_FIXED_SIZE, *_ANY_SIZE)}
