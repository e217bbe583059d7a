"""Python runs this as it starts, in the script of `cgbackend run` and in that script's children.

It imports neither Pyomo nor CasADi. It waits for the script to, and then takes Ipopt's place.
"""

import importlib.machinery
import importlib.util
import os
import sys
import threading
from typing import Any

_LIBRARIES = ("casadi", "pyomo.environ")
#: Our own packages import the libraries too, and cannot be used until they are whole.
_OURS = ("cgbackend", "cgbackend_casadi", "cgbackend_pyomo", "cgbackend_ampl")


class _ImportWatch(threading.local):
    """A finder that acts when the outermost import of a enforce_time_limit module has ended."""

    depth = 0
    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if self.searching or not (name in _LIBRARIES or name.partition(".")[0] in _OURS):
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            execute = spec.loader.exec_module
            vars(spec.loader)["exec_module"] = lambda module: self._execute(execute, module)
        return spec

    def _execute(self, execute: Any, module: Any) -> None:
        del vars(module.__spec__.loader)["exec_module"]
        self.depth += 1
        try:
            execute(module)
            while self.depth == 1 and (ready := [name for name in _waiting if name in sys.modules]):
                _waiting.remove(ready[0])
                _take_over(ready[0])
        finally:
            self.depth -= 1


def _take_over(library: str) -> None:
    if importlib.util.find_spec("cgbackend_cli") is None:
        print(f"cgbackend: not installed in {sys.executable}, which keeps Ipopt", file=sys.stderr)
    else:
        from cgbackend_cli._run.session import take_over

        take_over(library)


def _run_the_one_that_this_hides() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [directory for directory in sys.path if directory != here]
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize")
    if spec is not None and spec.loader is not None:
        module = sys.modules["sitecustomize"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


_waiting = list(_LIBRARIES)
if __name__ == "sitecustomize":
    if "CGBACKEND_RUN" in os.environ:
        sys.meta_path.insert(0, _ImportWatch())
    _run_the_one_that_this_hides()
