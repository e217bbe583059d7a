"""Hand Python functions to the Ipopt in CasADi's wheel."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from cgbackend.backend import Indices, Problem, Triplets, Vector
from cgbackend_bench.harness._counter import Counter

#: What `casadi.nlpsol` takes: the problem, and options that hold its derivatives. The callbacks
#: live only as long as these two do.
Oracle = tuple[dict[str, Any], dict[str, Any]]


class _Callback(casadi.Callback):
    """Calls `run` with views of CasADi's own inputs and outputs. A number is a dense length."""

    def __init__(self, inputs: list[int], outputs: list[Any], run: Callable[..., object]) -> None:
        super().__init__()
        self._inputs, self._outputs = (
            [casadi.Sparsity.dense(s) if isinstance(s, int) else s for s in shapes]
            for shapes in (inputs, outputs)
        )
        self._sizes = [shape.nnz() for shape in (*self._inputs, *self._outputs)]
        self._run = run
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        views = [
            np.zeros(size) if memory is None or not size else np.frombuffer(memory)
            for memory, size in zip((*arguments, *results), self._sizes, strict=True)
        ]
        with np.errstate(all="ignore"):
            self._run(*views)
        return 0


def _oracle(
    n: int, m: int, values: Callable[..., object], gradient: Callable[..., object]
) -> Oracle:
    x = casadi.MX.sym("x", n)
    callback = _Callback([n], [1, m], values)
    f, g = callback(x)
    derivative = _Callback([n, 0], [1, n], gradient)
    derivative.companion = callback  # a graph does not keep a Python callback alive
    options = {"grad_f": derivative, "no_nlp_grad": True, "calc_lam_p": False}
    return {"x": x, "f": f, "g": g if m else casadi.MX(0, 1)}, options


def counted_oracle(counter: Counter, n: int) -> Oracle:
    """Describe a problem without constraints, whose objective goes through the counter."""
    return _oracle(
        n,
        0,
        lambda x, f, _: f.fill(counter.value(x)),
        lambda x, _, f, gradient: f.fill(counter.gradient_into(gradient, x)),
    )


class _Layout:
    """A pattern in CasADi's form, which stores the entries column by column."""

    def __init__(self, shape: tuple[int, int], rows: Indices, columns: Indices) -> None:
        self.pattern = casadi.Sparsity.triplet(*shape, rows.tolist(), columns.tolist())
        self._order = np.lexsort((rows, columns))

    def fill(self, entries: Vector, matrix: Triplets) -> None:
        # Our patterns change only at points where a function is undefined.
        entries[:] = matrix.values[self._order] if matrix.values.size == entries.size else np.nan


def functions_oracle(problem: Problem) -> Oracle:
    """Describe a problem by our own derivatives, with the Hessian if it is one sparse matrix."""
    functions, n, m = problem.functions, problem.x0.size, problem.row_lower.size

    def values(x: Vector, f: Vector, g: Vector) -> None:
        f[0], g[:] = functions.values(x)

    def jacobian(x: Vector, _: Vector, g: Vector, entries: Vector) -> None:
        g[:] = functions.values(x)[1]
        jacobian_layout.fill(entries, functions.jacobian(x))

    def hessian(x: Vector, _: Vector, weight: Vector, duals: Vector, entries: Vector) -> None:
        hessian_layout.fill(entries, functions.hessian(x, weight[0], duals).triangle)

    graph, options = _oracle(n, m, values, lambda x, _, f, out: f.fill(functions.objective(x, out)))
    with np.errstate(all="ignore"):
        if m:
            jacobian_layout = _Layout((m, n), *functions.jacobian(problem.x0)[:2])
            options["jac_g"] = _Callback([n, 0], [m, jacobian_layout.pattern], jacobian)
        sample = functions.hessian_cost() and functions.hessian(problem.x0, 1.0, np.ones(m))
    if sample is not None and sample.outer is None:
        rows, columns = np.sort(sample.triangle[:2], axis=0)
        hessian_layout = _Layout((n, n), rows, columns)
        options["hess_lag"] = _Callback([n, 0, 1, m], [hessian_layout.pattern], hessian)
    return graph, options
