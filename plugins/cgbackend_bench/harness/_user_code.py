"""Load a module or script of the user's, and report an error in it with its file and line."""

import contextlib
import functools
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from cgbackend_bench.harness._nlp import last_line


def load_module(name: str) -> ModuleType:
    """Import a module by name, or run a .py file, at most once in this process."""
    if name.endswith(".py"):
        return run_python_file(Path(name).resolve())
    with attribute_errors_to(name), _prepend_to_sys_path(Path.cwd()):
        return importlib.import_module(name)


@functools.cache
def run_python_file(path: Path) -> ModuleType:
    """Run a file as a module, at most once in this process. `path` must be resolved."""
    # A name of our own, so that a script called random.py hides nothing.
    name = f"_cgbackend_user_{run_python_file.cache_info().currsize}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or not path.is_file():
        raise ValueError(f"{path}: no such Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    with attribute_errors_to(str(path)), emulate_script(path):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


@contextlib.contextmanager
def emulate_script(script: Path) -> Iterator[None]:
    """Set `sys.argv` and `sys.path` as Python does when it runs `script`."""
    arguments, sys.argv = sys.argv, [str(script)]
    try:
        with _prepend_to_sys_path(script.parent):
            yield
    finally:
        sys.argv = arguments


@contextlib.contextmanager
def _prepend_to_sys_path(directory: Path) -> Iterator[None]:
    sys.path.insert(0, str(directory))
    try:
        yield
    finally:
        sys.path.remove(str(directory))


@contextlib.contextmanager
def attribute_errors_to(source: str) -> Iterator[None]:
    """Convert an exception to a one-line ValueError that names `source` and its line number."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == source]
        where = source + "".join(lines[-1:])
        raise ValueError(f"{where}: {type(error).__name__}: {last_line(error)}") from error
