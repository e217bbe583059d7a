"""`solve("model.nl")`: a file goes to the AMPL executable, as it would go to Ipopt's."""

import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TextIO

import numpy as np
from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverResults
from pyomo.opt.plugins.sol import ResultsReader_sol

from cgbackend.helpers import RESULT_CODES
from cgbackend.stand_in import SolveOutcome
from cgbackend_pyomo._solver.legacy_results import set_status
from cgbackend_pyomo._solver.run import SolveCall

_STATUS_OF_CODE = {code: status for status, code in RESULT_CODES.items()}


def solve_file(
    file: str | os.PathLike[str],
    call: SolveCall,
    streams: Callable[[], list[TextIO]],
    suffixes: Iterable[str],
) -> SolverResults:
    """Return results that name the variables v0, v1, ... Nothing is written beside the file."""
    path = Path(file)
    if path.suffix.lower() != ".nl":
        raise ValueError(f"{path} is not a .nl file, which is the only kind that can be solved.")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    settings = {name: value for name, value in call.chosen.items() if value is not None}
    settings |= {"method": call.method, "print_level": call.options.print_level}
    if call.options.max_wall_time < math.inf:
        settings["max_wall_time"] = call.options.max_wall_time
    with call.watched(path) as finished, tempfile.TemporaryDirectory() as folder:
        started, copy = time.monotonic(), Path(folder, "model.nl")
        shutil.copy(path, copy)
        for names in filter(Path.is_file, map(path.with_suffix, (".col", ".row"))):
            shutil.copy(names, copy.with_suffix(names.suffix))
        command = [sys.executable, "-m", "cgbackend_ampl", str(copy), "-AMPL"]
        command += [f"{name}={value}" for name, value in settings.items()]
        done = subprocess.run(command, capture_output=True, text=True)
        for stream in streams():
            stream.write(done.stdout)
        if done.returncode:
            raise ApplicationError(done.stderr.strip().replace(str(copy), str(path)))
        results = ResultsReader_sol()(str(copy.with_suffix(".sol")), suffixes=list(suffixes))
        status = _STATUS_OF_CODE[results.solver.id]
        set_status(results, call.method, status)
        results.solver.time = time.monotonic() - started
        values = [s.variable.values() for s in results.solution]
        x = np.array([entry["Value"] for entries in values for entry in entries])
        finished(SolveOutcome(status, status.success, math.nan, x))
    return results
