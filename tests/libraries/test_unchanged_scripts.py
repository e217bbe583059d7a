"""Scripts of libraries that name Ipopt themselves give Ipopt's answers under `cgbackend run`.

`make test-libraries` installs the libraries. measure.py, beside this file, does the long runs.
"""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parent / "scripts"
RUN = ["-m", "cgbackend_bench", "run"]
#: From Ipopt 3.14.19, which IDAES can reach only as an executable.
FLASH = [3466.281692, 368.728836, 0.610887229]


def answer(folder, script, *prefix):
    if find_spec(library := script.partition("_with_")[2]) is None:
        pytest.skip(f"needs {library}")
    command = [sys.executable, *prefix, SCRIPTS / f"{script}.py"]
    environment = {**os.environ, "IDAES_DATA": str(folder), "MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return [*map(float, re.search("^answer (.*)", done.stdout, re.M)[1].split())], done


@pytest.mark.parametrize(
    ("script", "solves"),
    [("tank_with_do_mpc", 20), ("wing_with_aerosandbox", 1), ("crane_with_rockit", 2)],
)
def test_casadi_libraries(script, solves, tmp_path):
    expected, _ = answer(tmp_path, script)
    found, done = answer(tmp_path, script, *RUN)
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-4)
    assert re.search(rf"did {solves} solves? in \S+ s: {solves} converged$", done.stderr)
    assert "This program contains Ipopt" not in done.stdout


def test_idaes(tmp_path):
    found, done = answer(tmp_path, "flash_with_idaes", *RUN)
    assert found == pytest.approx(FLASH, rel=1e-4)
    assert re.search(r"did (\d+) solves in \S+ s: \1 converged$", done.stderr)
