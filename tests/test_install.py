"""The wheel is pure Python, holds only the product, and works outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from ampl_files import SAMPLE
from cgbackend.backend import solve
from cgbackend_ampl import read_nl

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = [ROOT / "cgbackend", *(path.parent for path in ROOT.glob("plugins/*/__init__.py"))]
SOLVES = """
import sys
import casadi, pyomo.environ as pyo, cgbackend, cgbackend_pyomo
from cgbackend.backend import solve
from cgbackend_ampl import read_nl
from cgbackend_casadi import nlpsol

m = pyo.ConcreteModel()
m.x = pyo.Var(range(100), bounds=(0, None), initialize=2.0)
m.f = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()))
m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 50)
pyo.SolverFactory("ntt_prp").solve(m)
x = casadi.SX.sym("x", 2)
solver = nlpsol("S", "ntt_prp", {"x": x, "f": casadi.sumsqr(x - 2), "g": x[0] * x[1]})
values = pyo.value(m.f), float(solver(x0=[1, 0], ubg=1)["f"]), solve(read_nl("a.nl").problem()).fun
print("found:", *values)
print(*(m.__file__ for name, m in sys.modules.items() if name.startswith("cgbackend")), sep="\\n")
"""


def list_package_files(*patterns):
    return {
        path.relative_to(package.parent).as_posix()
        for package in PACKAGES
        for pattern in patterns
        for path in package.rglob(pattern)
    }


def run_python(code, directory, *flags, **environment):
    command = [sys.executable, *flags, "-c", code]
    process = subprocess.run(
        command, cwd=directory, env=os.environ | environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


@pytest.fixture(scope="module")
def wheel_path(tmp_path_factory):
    """Build the wheel in a copy of the checkout, since a build writes beside its sources."""
    directory = tmp_path_factory.mktemp("source")
    for name in ("benchmarks", "cgbackend", "plugins"):
        shutil.copytree(ROOT / name, directory / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, directory)
    code = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    run_python(code, directory, CC="no-such-compiler")
    return next(directory.glob("dist/*.whl"))


def test_wheel_is_pure_and_holds_exactly_the_packages(wheel_path):
    assert wheel_path.name.endswith("-py3-none-any.whl")
    with zipfile.ZipFile(wheel_path) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert names == list_package_files("*.py", "*.pyi", "py.typed")


def test_each_front_end_solves_from_the_wheel(wheel_path, tmp_path):
    with zipfile.ZipFile(wheel_path) as archive:
        archive.extractall(tmp_path)
    (tmp_path / "a.nl").write_text(SAMPLE)
    # -S disables the import hook of an editable install, which would find the checkout.
    output = run_python(SOLVES, tmp_path, "-S", PYTHONPATH=sysconfig.get_path("platlib"))
    values, *module_paths = output.partition("found:")[2].splitlines()
    assert all(path.startswith(str(tmp_path)) for path in module_paths)
    expected = 25, 2, solve(read_nl(tmp_path / "a.nl").problem()).fun
    assert [*map(float, values.split())] == pytest.approx(expected, rel=1e-4)
