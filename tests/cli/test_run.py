"""`cgbackend run`, and what `solve` does with a script that misbehaves."""

import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import cgbackend
from bench_support import projection, write_nl
from cgbackend_cli import _progress
from cgbackend_cli._main import main

COMMAND = [sys.executable, "-m", "cgbackend_bench"]
BOTH = """
import sys
from casadi import *
import pyomo.environ as pyo

m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=-3)
m.f = pyo.Objective(expr=7 - (m.x**2 - 4) ** 2, sense=pyo.maximize)
m.row = pyo.Constraint(expr=m.x**2 <= 25)
m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
m.scaling_factor[m.x] = 10
m.scaling_factor[m.f] = 0.5
results = pyo.SolverFactory("ipopt_v2").solve(m, options={"linear_solver": "ma57"})
x = SX.sym("x")
solver = nlpsol("S", "ipopt", {"x": x, "f": (x**2 - 9) ** 2}, {"print_time": False})
print(results.solver.name, round(m.x.value, 5), round(float(solver(x0=-4)["x"]), 5))
"""
IN_A_CHILD = """
import multiprocessing, sys
def solve(target):
    import cgbackend_casadi, casadi
    x = casadi.SX.sym("x")
    solver = casadi.nlpsol("S", "ipopt", {"x": x, "f": (x - target) ** 2}, {"print_time": False})
    solver()
    return solver.stats()["cgbackend_status"]
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(*pool.map(solve, [0, 1]), "pyomo" in sys.modules)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(capfd, code, *options):
    Path("script.py").write_text(code)
    return main(["run", *options, "script.py"]), *capfd.readouterr()


@pytest.mark.parametrize("target", [["script.py"], ["-m", "script"]])
@pytest.mark.parametrize("ending", ["", "sys.exit(7)", "sys.exit('why')", "1 / 0"])
def test_a_script_runs_as_under_python(target, ending, capfd):
    facts = "__name__, __file__, sys.argv, sys.path, 'numpy' in sys.modules"
    Path("script.py").write_text(f"import sys\nprint({facts})\n{ending}")
    words = [*target, "--method", "-m", "--", "-h", "--c"]
    expected = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert main(["run", "--method", "hz", *words]) == expected.returncode
    out, err = capfd.readouterr()
    assert out == expected.stdout
    assert err.startswith(expected.stderr + "cgbackend: 0 solves")


@pytest.mark.parametrize("options", [[], ["--compare"]])
def test_a_casadi_script_loads_no_other_library(options, capfd):
    script = """
import sys, casadi
x = casadi.SX.sym("x")
casadi.nlpsol("S", "ipopt", {"x": x, "f": x**2}, {"print_time": False})()
print({"pyomo", "tqdm", "matplotlib", "pebble", "scipy.optimize"} & sys.modules.keys())
"""
    code, out, err = run(capfd, script, *options)
    assert (code, out) == (0, "set()\n") and "did 1 solve" in err


@pytest.mark.parametrize("executable", [False, True])
def test_compare_starts_both_from_the_same_point(executable, capfd, monkeypatch):
    if executable and not shutil.which("ipopt"):
        pytest.skip("needs the ipopt executable on PATH")
    if not executable:
        monkeypatch.setenv("PATH", "")
    code, out, err = run(capfd, BOTH, "--compare", "--method", "hz")
    assert (code, out) == (0, "hz -2.0 -3.0\n")
    assert re.search(r"hz did 2 solves in .* s: 2 converged", err)
    assert ("the ipopt executable" in err) == executable
    for row, objective in zip(err.splitlines()[-2:], (7, 0), strict=True):
        _, _, _, ours, _, _, theirs, _, distance = row.split()
        assert [float(ours), float(theirs)] == pytest.approx([objective] * 2, abs=1e-7)
        assert float(distance) < 1e-6


def test_child_processes_get_the_options_and_are_counted(capfd):
    code, out, err = run(capfd, IN_A_CHILD, "-o", "max_iter=0")
    assert (code, out) == (0, "converged iteration_limit False\n")
    assert err.endswith("1 converged, 1 iteration_limit\n")


def test_another_sitecustomize_still_runs(capfd, monkeypatch):
    Path("sitecustomize.py").write_text("print('customised')")
    monkeypatch.setenv("PYTHONPATH", os.getcwd())
    assert run(capfd, "")[:2] == (0, "customised\n")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "name a script"),
        (["absent.py"], "absent.py: no such file"),
        (["--method", "hzz", "script.py"], "Did you mean 'hz'"),
        (["-o", "tol=x", "script.py"], "tol must be"),
    ],
)
def test_a_mistake_stops_it_before_the_script_starts(words, cause, capfd):
    Path("script.py").write_text("print('started')")
    assert main(["run", *words]) == 2
    out, err = capfd.readouterr()
    assert not out and cause in err and err.count("\n") == 1


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_reaches_the_script(number):
    # Short sleeps, since Python sleeps through a signal that comes just as a sleep begins.
    waiting = "for _ in range(600): time.sleep(0.1)"
    Path("script.py").write_text(f"import time\ntime.sleep(0.1)\nprint(flush=True)\n{waiting}")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([*COMMAND, "run", "script.py"], **pipes) as command:
        command.stdout.readline()
        command.send_signal(number)
        assert b"0 solves" in command.communicate(timeout=30)[1]
    assert command.returncode == 128 + number


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_the_progress_line_shows_on_a_terminal_and_is_wiped(stream, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(_progress, "_REFRESH_SECONDS", 0.001)
    monkeypatch.setattr(sys, "stderr", shown := stream())
    with _progress.show_progress("hz"):
        result = cgbackend.minimize(lambda x: 5 + np.cosh(x - 1).sum(), [3.0, 0.0])
        expected = f"iteration {result.nit}, objective 7,"
        for _ in range(5000 if shown.isatty() else 10):
            time.sleep(0 if expected in shown.getvalue() else 0.002)
    if shown.isatty():
        assert expected in shown.getvalue() and re.search(r"\r +\r$", shown.getvalue())
    else:
        assert not shown.getvalue()


def test_the_progress_line_leaves_no_thread_and_no_start_method():
    code = """
import io, multiprocessing, sys, threading, time
from cgbackend_cli import _progress
_progress._DELAY_SECONDS = 0
sys.stderr = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
with _progress.show_progress("hz"):
    while "hz" not in sys.stderr.getvalue():
        time.sleep(0.01)
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    assert output == "None 1\n"


UNRULY = """
import argparse, atexit, os
import pyomo.environ as pyo
argparse.ArgumentParser().parse_args()
os.chdir("elsewhere")
os.system("echo from a child")
atexit.register(print, "at exit")
def square(x):
    print("in a callback")
    return %s
model = pyo.AbstractModel()
model.centre = pyo.Param()
model.x = pyo.Var()
model.square = pyo.ExternalFunction(square, lambda x, _: [2 * x[0]])
model.f = pyo.Objective(rule=lambda m: m.square(m.x - m.centre))
"""


@pytest.fixture
def unruly():
    Path("elsewhere").mkdir()
    Path("m.dat").write_text("param centre := 4;")
    return Path("m.py")


def test_solve_keeps_a_scripts_doings_out_of_its_own(unruly):
    unruly.write_text(UNRULY % "x * x")
    words = ["solve", "m.py", "m.dat", "--json", "--plot", "plot.png"]
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert report["variables"] == {"x": pytest.approx(4)}
    assert sum(report["steps"].values()) == report["iterations"] and report["diagnosis"] is None
    assert all(text in done.stderr for text in ("from a child", "in a callback", "at exit"))
    assert Path("plot.png").exists()


def test_an_error_in_a_callback_is_one_line(unruly, capsys):
    unruly.write_text((UNRULY % "{}['key']").replace("atexit.register", "#"))
    assert main(["solve", "m.py", "m.dat"]) == 2
    assert capsys.readouterr().err == f"cgbackend: {unruly.resolve()}, line 10: KeyError: 'key'\n"


def test_compare_explains_a_model_without_free_variables(capsys):
    lines = ["import pyomo.environ as p", "m = p.ConcreteModel()", "m.x = p.Var()", "m.x.fix(1)"]
    Path("m.py").write_text("\n".join([*lines, "m.f = p.Objective(expr=m.x**2)"]))
    assert main(["compare", "m.py"]) == 2
    assert "no free variable" in capsys.readouterr().err


def test_a_repeated_name_loses_no_variable(capsys):
    write_nl(projection(), Path("m.nl"))
    Path("m.col").write_text("x\nx\n")
    assert main(["solve", "m.nl", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["variables"]
    assert found == pytest.approx({"x": 0, "x#2": 1}, abs=1e-7)
