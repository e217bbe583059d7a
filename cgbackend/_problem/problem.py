"""The one problem form that every front end hands to the core.

minimise f(x)  subject to  lower <= x <= upper,  row_lower <= c(x) <= row_upper
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

INFINITE_BOUND = 1e19  # as in Ipopt: a bound of this size or more is no bound


class Triplets(NamedTuple):
    """A sparse matrix, each position at most once.

    Return the same `rows` and `columns` objects while the pattern is unchanged: the core then
    reuses its symbolic factorisation. `values` is a new array each time.
    """

    rows: Indices
    columns: Indices
    values: Vector


class Hessian(NamedTuple):
    """The matrix H + V' diag(weights) V, where `triangle` holds one triangle of H.

    V lets a function of a long sum stay sparse.
    """

    triangle: Triplets
    outer: Triplets | None = None
    weights: Vector | None = None


class HessianCost(NamedTuple):
    """Estimates from structure alone. Work is in units of about a nanosecond."""

    entries: float
    set_up: float
    evaluation: float
    #: False if `hessian` takes differences of the user's gradient.
    exact: bool = True


class UndefinedOperation(NamedTuple):
    """An operation whose arguments are finite, while its value or its derivative is not."""

    #: None for the objective.
    row: int | None
    #: "sqrt", "log", "division", "power" and so on, the name of a function that the model calls,
    #: "sum" for one that overflows, or "data" for a constant that is itself not finite.
    operation: str
    arguments: tuple[float, ...]
    #: The entries of x in the arguments. Of a division, only those in the denominator.
    variables: tuple[int, ...]
    only_derivative: bool


class SharedSums(NamedTuple):
    """A model with a hidden variable s for each long sum S that many rows use.

    `functions` takes (x, s), and its rows are (c, S - s). Its Jacobian is sparse where c's is not.
    """

    functions: Functions
    #: Maps x to the s for which S - s = 0.
    values: Callable[[Vector], Vector]


class Functions(ABC):
    """Values and derivatives of f and c, for one solve at a time.

    Every array passed in is contiguous float64, belongs to the core and may change after the
    call. Where a function is undefined, return NaN or inf. The core silences numpy's warnings.
    The methods are called in any order, and none may rely on an earlier call.
    """

    #: Estimated work of one value and gradient, in the units of `HessianCost`. Never a timing,
    #: so that a solve takes the same steps on every run.
    work: float = 1e4
    #: True when `values` is much cheaper than `objective`, because the gradient is a separate
    #: call or comes from finite differences.
    separate_gradient: bool = False
    #: True if the functions are expressions alone, with no code of the user's in them. The
    #: diagnosis of a failure may then evaluate them outside the bounds.
    symbolic: bool = False

    @abstractmethod
    def objective(self, x: Vector, gradient: Vector) -> float:
        """Return f(x) and write its gradient."""

    def values(self, x: Vector) -> tuple[float, Vector]:
        """Return f(x), and c(x) as a new array. Needed only with constraints."""
        return self.objective(x, np.empty_like(x)), np.empty(0)

    def jacobian(self, x: Vector) -> Triplets:
        """Return the Jacobian of c. Needed only with constraints."""
        raise NotImplementedError(f"{type(self).__name__} needs a jacobian for its constraints.")

    def gradient(self, x: Vector, weight: float, multipliers: Vector, out: Vector) -> None:
        """Write the gradient of weight * f + multipliers . c. Override this to be quicker."""
        self.objective(x, out)
        out *= weight
        if len(multipliers):
            rows, columns, values = self.jacobian(x)
            out += np.bincount(columns, values * multipliers[rows], len(x))

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Hessian:
        """Return the Hessian of weight * f + multipliers . c, if `hessian_cost` offers one."""
        raise NotImplementedError(f"{type(self).__name__} has a hessian_cost but no hessian.")

    def hessian_cost(self) -> HessianCost | None:
        """Estimate what `hessian` costs, in far less time than that; None if there is none."""
        return None

    def linear_rows(self) -> Mask | None:
        """Mark the constraints known to be affine in x."""
        return None

    def gradient_terms(self, x: Vector, weight: float, multipliers: Vector) -> Vector | None:
        """Return, for each entry of `gradient`, the sum of the sizes of the terms added in it."""
        return None

    def row_terms(self, x: Vector) -> Vector | None:
        """Return, for each row, the sum of the sizes of its terms, constant ones included.

        Rounding moves a row by about this times the rounding unit.
        """
        return None

    def undefined_operation(self, x: Vector, rows: Mask | None = None) -> UndefinedOperation | None:
        """Find what makes f, a row among `rows` or one of their gradients infinite or NaN at x."""
        return None

    def shared_sums(self) -> SharedSums | None:
        """Offer the model with hidden variables, if long sums make its Jacobian dense."""
        return None

    def gradient_error(self, x: Vector, weight: float, multipliers: Vector) -> Vector | None:
        """Bound the error of each entry of `gradient`, if it is only an approximation."""
        return None

    def contradicts_gradient(self, x: Vector) -> bool:
        """Tell whether f's values belie a hand-written gradient, at a solution held by limits."""
        return False

    def sharpen(self, x: Vector) -> bool:
        """Make approximate derivatives more accurate from now on. False if they cannot be."""
        return False


def is_domain_error(error: Exception) -> bool:
    """Tell an argument outside a function's domain from a fault in the user's code."""
    # Most of the math module's functions say what they expected. Some, such as pow, do not.
    expected = ("a positive input", "a nonnegative input", "a finite input", "a number", "argument")
    phrases = ("math domain error", *(f"expected {what}" for what in expected))
    return isinstance(error, ArithmeticError) or (
        type(error) is ValueError and str(error).startswith(phrases)
    )


def _no_rows() -> Vector:
    return np.empty(0)


@dataclass
class Problem:
    """The core never writes into these arrays. Crossed bounds end as `infeasible`."""

    functions: Functions
    x0: Vector
    lower: Vector | None = None
    upper: Vector | None = None
    row_lower: Vector = field(default_factory=_no_rows)
    row_upper: Vector = field(default_factory=_no_rows)
    #: A warm start, with the signs of `Solution.multipliers`.
    multipliers: Vector | None = None
    #: True when f is the negative of the user's objective. Only the log and messages use it.
    maximize: bool = False
    variable_name: Callable[[int], str] = "x[{}]".format
    row_name: Callable[[int], str] = "constraint[{}]".format
    #: The user's scaling factors, which count under nlp_scaling_method="user-scaling".
    objective_scale: float = 1.0
    variable_scale: Vector | None = None
    row_scale: Vector | None = None
    #: A warm start, with the signs of `Solution.bound_multipliers`.
    bound_multipliers: Vector | None = None
    #: Kept by a front end between solves of the same structure. The core may store orderings in it.
    memory: dict[str, Any] | None = None
