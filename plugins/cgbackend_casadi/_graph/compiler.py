"""CasADi's `jit`: compiling Functions to machine code, where the machine has a C compiler."""

import warnings
from collections.abc import Mapping
from typing import Any

import casadi


class Compiler:
    """Compiles each Function once. After a failure it warns, and leaves them as they are."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options: dict[str, Any] | None = {"compiler": "shell", **options}
        self._done: dict[int, tuple[casadi.Function, casadi.Function]] = {}

    def __call__(self, function: casadi.Function) -> casadi.Function:
        if self._options is not None and hash(function) not in self._done:
            options, symbols = dict(self._options), function.mx_in()
            # Each has a file of its own, also under jit_temp_suffix=False.
            options["jit_name"] = f"{options.get('jit_name', 'jit_tmp')}_{function.name()}"
            try:
                name, outputs = f"jit_{function.name()}", function.call(symbols)
                self._done[hash(function)] = (
                    function,
                    casadi.Function(name, symbols, outputs, options),
                )
            except RuntimeError as error:
                self._options, reason = None, str(error).strip().rpartition("\n")[2]
                message = f"jit failed, so the model is evaluated without it. {reason}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self._done.get(hash(function), (function, function))[1]
