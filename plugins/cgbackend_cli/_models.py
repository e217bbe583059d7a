"""Open the model file of `cgbackend solve` and `cgbackend compare`."""

import contextlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base import external
from pyomo.core.kernel.block import IBlock

from cgbackend_bench.harness import attribute_errors_to, emulate_script, run_python_file


def open_model(path: Path, data: Path | None) -> Any:
    """Return the model of a Pyomo script, or the path itself for a .nl file."""
    if path.suffix == ".py":
        with contextlib.redirect_stdout(sys.stderr):  # what a script prints is not our report
            return _load_model(path, data)
    if path.suffix != ".nl":
        raise ValueError(f"{path} is neither a .nl file nor a Pyomo script (.py)")
    if data is not None:
        raise ValueError(f"{path} is a .nl file, which takes no data file")
    return path


def _load_model(script: Path, data: Path | None = None) -> Any:
    """Return the Pyomo model of a script, found as the `pyomo` command finds it."""
    script, data = script.resolve(), data and data.resolve()
    names = vars(run_python_file(script))
    models = {id(v): v for v in names.values() if isinstance(v, pyo.Model | IBlock)}
    with attribute_errors_to(str(script)), emulate_script(script):
        if "pyomo_create_model" in names:
            model = names["pyomo_create_model"](None, None)
        elif id(names.get("model")) in models:
            model = names["model"]
        elif len(models) == 1:
            (model,) = models.values()
        else:
            model = None
    if model is None:
        raise ValueError(
            f"{script} holds {len(models)} Pyomo models: name the one to solve `model`"
        )
    if not isinstance(model, pyo.AbstractModel):
        if data is not None:
            raise ValueError(f"{script} holds a concrete model, which takes no data file")
        return model
    with attribute_errors_to(str(data or script)):
        return model.create_instance(None if data is None else str(data))


@contextlib.contextmanager
def report_callback_errors(script: Path) -> Iterator[None]:
    """Report in one line an error that comes out of one of the model's ExternalFunctions."""
    try:
        yield
    except (Exception, SystemExit) as error:
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        if external.__file__ not in files:
            raise
        own = str(script.resolve())
        called = [
            file for file in files[files.index(external.__file__) :] if file != external.__file__
        ]
        with attribute_errors_to(own if own in files or not called else called[0]):
            raise
