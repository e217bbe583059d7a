import json
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import cgbackend
from bench_support import projection, write_nl
from cgbackend_bench.reports._results import read_rows
from cgbackend_cli._main import main

PNG = b"\x89PNG"
ABSTRACT = """
import pyomo.environ as pyo
print("chatter")
model = pyo.AbstractModel()
model.centre = pyo.Param()
model.x = pyo.Var()
model.f = pyo.Objective(rule=lambda m: 1 + (m.x - m.centre) ** 2)
"""
RULES = """
import os
import cgbackend
cgbackend.register_rule("mine", lambda p: (-1.0, 0.0, 0.0), source="steepest descent")
cgbackend.register_rule("fatal", lambda p: os._exit(9))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_nl(projection(), Path("m.nl"))
    Path("abstract.py").write_text(ABSTRACT)
    Path("abstract.dat").write_text("param centre := 4;")


@pytest.mark.parametrize("package", ["cgbackend_cli", "cgbackend_bench"])
def test_help_lists_the_commands_without_loading_pyomo_or_casadi(package):
    command = [sys.executable, "-X", "importtime", "-m", package, "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    first_words = {line.split()[0] for line in process.stdout.splitlines() if line.strip()}
    assert {"run", "solve", "compare", "bench", "methods"} <= first_words
    modules = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "cgbackend" in modules and modules.isdisjoint({"pyomo", "casadi"})


def test_methods(capsys):
    assert main(["methods"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert set(cgbackend.methods()) <= {line.partition(" ")[0] for line in lines}
    assert "Wu 2017" in lines[0]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_solve_a_file_as_json_with_a_plot(capsys, sense):
    write_nl(projection(sense), Path("m.nl"))
    assert main(["solve", "m.nl", "--json", "--plot", "m.png"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["objective"] == pytest.approx(2 * sense)
    assert report["variables"] == pytest.approx({"x": 0, "y": 1}, abs=1e-7)
    assert report["duals"] == pytest.approx({"row": -2 * sense})
    assert Path("m.png").read_bytes().startswith(PNG)


def test_solve_a_script_with_data(capsys):
    assert main(["solve", "abstract.py", "abstract.dat", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["variables"] == pytest.approx({"x": 4})
    assert main(["solve", "abstract.py", "abstract.dat", "-o", "max_iter=0"]) == 1
    assert "iteration_limit" in capsys.readouterr().out


@pytest.mark.parametrize("files", [["m.nl"], ["abstract.py", "abstract.dat"]])
def test_compare(capsys, files):
    assert main(["compare", *files]) == 0
    lines = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    assert lines["verdict"] == ["solved", "solved"]
    assert {"status", "objective", "stationarity", "iterations", "time"} <= lines.keys()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve absent.nl", "absent.nl: no such file"),
        ("solve cut.nl", "cut.nl"),
        ("compare cut.nl", "cut.nl"),
        ("solve integer.nl", "integer"),
        ("compare integer.nl", "integer"),
        ("solve abstract.dat", "neither a .nl file nor"),
        ("solve m.nl abstract.dat", "takes no data file"),
        ("solve faulty.py", "faulty.py, line 2: ZeroDivisionError"),
        ("solve empty.py", "0 Pyomo models"),
        ("solve m.nl -o max_itr=3", "'max_iter'"),
        ("solve m.nl -o tol", "key=value"),
        ("solve m.nl --method ntt_pr", "'ntt_prp'"),
        ("solve m.nl --plot absent/m.png", "no such directory"),
        ("bench --solvers ipop", "'ipopt'"),
        ("bench --solvers scipy_cg:via=nlpsol", "via must be callable"),
        ("bench ext_rosenbrok", "'ext_rosenbrock'"),
        ("bench --jobs 0", "not a positive whole number"),
        ("bench --paper nobody", "li-yuan"),
        ("bench --paper wu --solvers hz", "--solvers does not go with --paper"),
        ("bench --speed", "unrecognized arguments: --speed"),
        ("bench --quick --out m.nl", "m.nl"),
        ("methods --load absent_module", "absent_module"),
        ("", "COMMAND"),
    ],
)
def test_errors_take_one_line(capfd, command, cause):
    Path("cut.nl").write_bytes(Path("m.nl").read_bytes()[:-40])
    Path("faulty.py").write_text("a = 1\na / 0\n")
    Path("empty.py").write_text("")
    model = projection()
    model.y.domain = pyo.Integers
    write_nl(model, Path("integer.nl"))
    assert main(command.split()) == 2
    out, err = capfd.readouterr()
    assert not out and err.count("\n") == 1 and cause in err
    assert not Path("bench-results").exists()


def test_quick_writes_everything_and_resumes(capsys):
    command = ["bench", "--quick", "--sizes", "12", "--out", "out"]
    assert main(command) == 0
    path = Path("out/results.csv")
    rows = read_rows(path)
    assert all(row.solved for row in rows if row.solver in ("ntt_prp", "ipopt"))
    summary = Path("out/summary.md").read_text(encoding="utf-8")
    assert "| ntt_prp | 12 | 12 | 0 | 0 | 0 |" in summary and "| ntt_prp | ipopt | 12 |" in summary
    assert [p.read_bytes()[:4] for p in Path("out").glob("profile-*.png")] == [PNG] * 4

    path.write_bytes(path.read_bytes()[:-30])
    assert main(command) == 0
    assert "47 of 48 runs are already done" in capsys.readouterr().err
    resumed = read_rows(path)
    assert resumed[:-1] == rows[:-1] and resumed[-1].key == rows[-1].key


def test_a_directory_with_a_reference_and_a_missing_peer(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pycgdescent", None)
    Path("nl").mkdir()
    for name in ("good", "worse", "extra"):
        shutil.copy("m.nl", f"nl/{name}.nl")
    Path("nl/broken.nl").write_text("g3")
    reference = "name,ipopt_solved,ipopt_objective\ngood,1,2\nworse,1,1.9\nextra,0,\nbroken,1,0\n"
    Path("nl/reference.csv").write_text(reference)
    assert main(["bench", "nl", "--solvers", "ntt_prp", "cg_descent", "--out", "out"]) == 0
    out, err = capsys.readouterr()
    assert "| ntt_prp | 3 | 2 | 1 | 0 | 0 | extra |" in out
    assert "pip install pycgdescent" in err
    summary = Path("out/summary.md").read_text(encoding="utf-8")
    assert "| worse | 2 | 1 | converged | solved | 2 | 1.9 | no |" in summary
    assert "| broken | - | - | error | failed |" in summary


def test_a_paper(capsys):
    assert main(["bench", "raydan_2", "--paper", "li-yuan", "--sizes", "10", "--out", "out"]) == 0
    out = capsys.readouterr().out
    assert "| 1 of 1; 1 runs agree with their table on this | does not hold |" in out
    assert "| mprp:himmelblau=1 beats prp:himmelblau=1 in NF + NG | " in out


def test_a_users_rule_reaches_the_workers_and_its_crash_costs_one_row():
    Path("rules.py").write_text(RULES)
    script = "import sys; from cgbackend_cli._main import main; sys.exit(main())"
    arguments = ["bench", "hager", "--sizes", "5", "--load", "rules.py", "--solvers", "fatal,mine"]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True, capture_output=True)
    fatal, mine = read_rows(Path("bench-results/results.csv"))
    assert (fatal.status, fatal.message) == ("crashed", "the process ended with code 9")
    assert mine.solved
