"""What the values of a graph's parameters switch off: 0 * log(x) must not limit x."""

from contextlib import suppress

import casadi
import numpy as np

from cgbackend.backend import Mask, Vector
from cgbackend_casadi._graph.buffers import Kernel


class Switches:
    """A Function of (x, p, ...), with the parts that depend on p alone set apart."""

    def __init__(self, function: casadi.Function, may_expand: bool) -> None:
        if may_expand and not function.is_a("SXFunction"):  # one entry of a vector may be zero
            with suppress(RuntimeError):
                function = function.expand()
        self._name = function.name()
        self._inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        p, outputs = self._inputs[1], function.call(self._inputs, True, False)
        found = casadi.extract_parametric(outputs, p, {"extract_trivial": True})
        self._outputs, self._symbols, self._parts = found
        self._values = casadi.Function(
            "parts", [p], [casadi.veccat(*map(casadi.norm_1, self._parts))]
        )
        self._latest: tuple[Mask, casadi.Function] | None = None

    def folded(self, p: Vector) -> casadi.Function | None:
        """Return the Function without the terms that are multiplied by zero, if any may be."""
        zero = Kernel(self._values)(p) == 0
        if not zero.any():
            return None
        if self._latest is None or not np.array_equal(self._latest[0], zero):
            pairs = zip(self._parts, zero, strict=True)
            parts = [type(part).zeros(part.sparsity()) if off else part for part, off in pairs]
            found = casadi.substitute(self._outputs, self._symbols, parts)
            outputs = [
                casadi.project(*pair)
                for pair in zip(found, (o.sparsity() for o in self._outputs), strict=True)
            ]
            self._latest = zero, casadi.Function(self._name, self._inputs, outputs)
        return self._latest[1]
