"""CasADi's operations as a list of numpy calls, with as few arrays as they need."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cgbackend.backend import Vector
from cgbackend_casadi._arrays import steps
from cgbackend_casadi._arrays.steps import Step, Steps, Ufunc


class ArrayNode(NamedTuple):
    """One of: an input, a `constant`, a `view` of the operand, or the result of `steps`."""

    size: int
    operands: tuple[int, ...] = ()
    steps: Steps | None = None
    #: How many of the leading operands may share their memory with the result.
    overwrites: int = 0
    view: Callable[[Vector], Vector] | None = None
    constant: Vector | None = None


def play_quietly(calls: Sequence[Step]) -> None:
    with np.errstate(all="ignore"):
        steps.play(calls)


class ArrayProgram:
    """Nodes in order of evaluation. It holds no inputs, so solves and threads can share it."""

    def __init__(self, input_sizes: Iterable[int]) -> None:
        self._nodes = [ArrayNode(size) for size in input_sizes]

    def _add(self, node: ArrayNode) -> int:
        constants = [c for i in node.operands if (c := self._nodes[i].constant) is not None]
        if node.operands and len(constants) == len(node.operands):
            value = node.view(*constants) if node.view else np.empty(node.size)
            if node.steps:
                play_quietly(node.steps(*constants, value))
            return self._constant(value)
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _constant(self, value: Vector) -> int:
        bits = value.view(np.int64)
        if value.size and (steps.is_uniform(value) or (bits == bits[0]).all()):
            value = np.lib.stride_tricks.as_strided(value[:1].copy(), value.shape, (0,))
        return self._add(ArrayNode(value.size, constant=value))

    def _apply(self, ufunc: Ufunc, *operands: int) -> int:
        (size,) = np.broadcast_shapes(*(self._nodes[i].size for i in operands))
        return self._add(ArrayNode(size, operands, steps.elementwise(ufunc), overwrites=2))

    def _finish(self, outputs: list[int]) -> None:
        """Find the node whose memory each one lives in, and the last node that reads that."""
        self._outputs = outputs
        self._homes: list[int] = []
        self._last_use: dict[int, int] = {}
        for k, node in enumerate(self._nodes):
            self._homes.append(self._homes[node.operands[0]] if node.view else k)
            self._last_use.update((self._homes[i], k) for i in node.operands)
        self._last_use.update((self._homes[i], len(self._nodes)) for i in outputs)
        self._assign_buffers()

    def _assign_buffers(self) -> None:
        self._buffer_of: dict[int, int] = {}
        self._buffer_sizes: list[int] = []
        held: set[int] = set()
        spare: list[int] = []
        for k, node in enumerate(self._nodes):
            if node.steps:
                if (donor := self._donor(k)) is not None:
                    held.remove(donor)
                self._buffer_of[k] = (
                    self._take(spare, node.size) if donor is None else self._buffer_of[donor]
                )
                held.add(k)
            for home in (self._homes[i] for i in node.operands):
                if self._last_use[home] == k and home in held:
                    held.remove(home)
                    spare.append(self._buffer_of[home])

    def _take(self, spare: list[int], size: int) -> int:
        """Return the latest buffer that is about this long: it is likeliest to be in the cache."""
        for k in reversed(range(len(spare))):
            if size <= self._buffer_sizes[spare[k]] <= 2 * size + 64:
                return spare.pop(k)
        self._buffer_sizes.append(size + size // 64)  # a little longer, so that x can follow x[1:]
        return len(self._buffer_sizes) - 1

    def _donor(self, k: int) -> int | None:
        """Find an operand that node k may overwrite, since nothing reads it afterwards."""
        node = self._nodes[k]
        for i in node.operands[: node.overwrites]:
            operand = self._nodes[i]
            dies = operand.steps and self._last_use[i] == k
            viewed = any(j != i and self._homes[j] == i for j in node.operands)
            if dies and not viewed and operand.size == node.size:
                return i
        return None

    def _calls(
        self, inputs: Sequence[Any], buffers: Sequence[Vector], cut: bool
    ) -> tuple[list[Step], list[Any]]:
        """Return the calls on these arrays, and the outputs. `cut` trims buffers to the nodes."""
        arrays, calls = list(inputs), list[Step]()
        for k, node in enumerate(self._nodes[len(inputs) :], len(inputs)):
            operands = [arrays[i] for i in node.operands]
            if node.steps:
                buffer = buffers[self._buffer_of[k]]
                arrays.append(buffer[: node.size] if cut else buffer)
                calls += node.steps(*operands, arrays[k])
            else:
                arrays.append(node.view(*operands) if node.view else node.constant)
        return calls, [arrays[i] for i in self._outputs]


class ElementwiseProgram(ArrayProgram):
    """Scalar SX expressions, applied to each entry of arrays of any one length.

    An input may be any expression: it is then read rather than computed.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], ufuncs: Mapping[int, Ufunc]
    ) -> None:
        super().__init__([1] * len(inputs))
        self._input_count = len(inputs)
        known = {e.element_hash(): k for k, e in reversed(list(enumerate(inputs)))}

        def read(expression: Any) -> int:
            if (key := expression.element_hash()) not in known:
                if expression.is_constant():
                    known[key] = self._constant(np.array([float(expression)]))
                else:
                    operands = [read(expression.dep(k)) for k in range(expression.n_dep())]
                    known[key] = self._apply(ufuncs[expression.op()], *operands)
            return known[key]

        self._finish(list(map(read, outputs)))
        #: The output that each buffer ends up holding, if any.
        self._targets = {self._buffer_of.get(node): k for k, node in enumerate(self._outputs)}

    def steps(self, arrays: Sequence[Any], scratch: Callable[[int], Vector]) -> list[Step]:
        """Bind the calls to the input arrays followed by the output arrays."""
        inputs, outputs = arrays[: self._input_count], arrays[self._input_count :]
        buffers = [
            outputs[self._targets[k]] if k in self._targets else scratch(k)
            for k in range(len(self._buffer_sizes))
        ]
        calls, results = self._calls(inputs, buffers, cut=False)
        pairs = zip(outputs, results, strict=True)
        return calls + [(np.copyto, pair) for pair in pairs if pair[0] is not pair[1]]
