"""The command line and the .sol file, by themselves, beside Ipopt and through Pyomo."""

import errno
import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from pyomo.opt.plugins.sol import ResultsReader_sol

from ampl_files import SAMPLE, to_binary, with_objective
from cgbackend import Status, _files
from cgbackend._options.options import _ALIASES, OPTION_NAMES
from cgbackend._problem.solution import RESULT_CODES
from cgbackend_ampl._executable import job as _job
from cgbackend_ampl._executable.cli import main

ROSENBROCK = with_objective("o0 o2 n100 o5 o1 v1 o5 v0 n2 n2 o5 o1 n1 v0 n2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ntt_prp_options", raising=False)
    Path("m.nl").write_text(ROSENBROCK)


def solution():
    """m.sol as Pyomo reads it: the result code, the message, and the numbers by name."""
    results = ResultsReader_sol()("m.sol", suffixes=[".*"])
    entries = {}
    for point in results.solution:
        entries = {**point.variable, **point.constraint}
    numbers = {(name, key): value for name in entries for key, value in entries[name].items()}
    return results.solver.id, results.solver.message, numbers


@pytest.mark.parametrize("stub", ["m", "m.nl"])
def test_solves_and_logs(stub, capsys):
    assert main([stub, "-AMPL"]) == 0
    code, message, numbers = solution()
    assert code == 0
    assert "converged" in message
    assert_allclose(list(numbers.values()), [1, 1], atol=1e-6)
    assert "iter" in capsys.readouterr().out
    assert sorted(os.listdir()) == ["m.nl", "m.sol"]


@pytest.mark.parametrize("objective", ["O0 1", "O0 0\no16"], ids=["maximise", "minimise"])
@pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])
def test_agrees_with_ipopt(binary, objective, ipopt_executable):
    """Ipopt also confirms that the tests' binary files are right."""
    text = SAMPLE.replace("1 1.25", "1 0.75").replace("O0 1", objective).partition("G1")[0]
    # Ipopt takes only one objective.
    text = text.replace("3 2 2 1 1", "3 2 1 1 1").replace(" 1 2\n", " 1 1\n").replace("4 5", "4 3")
    text = text.replace("O1 0\nv3\n", "")
    arguments = ["m", "-AMPL", "tol=1e-10"]
    Path("m.nl").write_text(text)
    subprocess.run([ipopt_executable, *arguments], check=True, capture_output=True)
    expected = solution()[2]
    if binary:
        Path("m.nl").write_bytes(to_binary(text))
        run = subprocess.run([ipopt_executable, *arguments], check=True, capture_output=True)
        assert b"Optimal Solution Found" in run.stdout
    Path("m.sol").unlink()
    assert main(arguments) == 0
    code, _, numbers = solution()
    assert code == 0
    assert numbers == pytest.approx(expected, abs=1e-6)
    assert abs(numbers["v1", "ipopt_zU_out"]) > 0.1


def test_choice_of_objective():
    Path("m.nl").write_text(SAMPLE)
    assert main(["m", "-AMPL", "objno=2"]) == 0
    assert "\nobjno 1 0\n" in Path("m.sol").read_text()
    assert solution()[2]["v0", "Value"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("text", "words", "code"),
    [
        (ROSENBROCK, ["max_iter=1"], 400),
        (ROSENBROCK, ["max_cpu_time=0"], 401),
        (ROSENBROCK, ["max_eval=2"], 402),
        (ROSENBROCK.replace("b\n3", "b\n0 2 1"), [], 200),
        (with_objective("o0 v0 v1"), [], 300),
        (with_objective("o43 o1 v0 n1"), [], 501),
    ],
)
def test_result_codes(text, words, code):
    Path("m.nl").write_text(text)
    assert main(["m", "-AMPL", *words]) == 0
    assert solution()[0] == code


def test_only_a_success_has_a_code_that_callers_read_as_one():
    assert all((RESULT_CODES[status] < 200) == status.success for status in Status)


def test_options_of_the_header_are_repeated():
    Path("m.nl").write_text(ROSENBROCK.replace("g3 1 1 0", "g3 1 3 0 1e-07"))
    main(["m", "-AMPL"])
    lines = Path("m.sol").read_text().splitlines()
    assert lines[1:12] == ["", "Options", "5", "1", "3", "0", "0", "0", "2", "2", "1e-07"]
    assert solution()[0] == 0


def test_option_spellings_and_precedence(monkeypatch, capsys):
    monkeypatch.setenv("ntt_prp_options", "max_iter 1  method = 'hz' output_file=\"a b\"")
    main(["m", "-AMPL", "print_level=0"])
    assert solution()[0] == 400
    assert solution()[1].startswith("hz ")
    assert capsys.readouterr() == ("", "hz ignores these Ipopt options: output_file\n")
    main(["-s", "m", "max_iter", "1000", "output_file=a b"])
    assert solution()[0] == 0


def test_wantsol(capsys):
    Path("m.col").write_text("first\nsecond\n")
    main(["m", "print_level=0"])
    assert "converged; objective" in capsys.readouterr().out
    assert not Path("m.sol").exists()
    main(["m", "print_level=0", "wantsol=11"])
    assert capsys.readouterr().out.split()[::2] == ["variable", "first", "second"]
    assert solution()[0] == 0


def test_version_and_option_list(capsys):
    assert main(["-v"]) == 0
    assert capsys.readouterr().out.startswith("ntt_prp 0.")
    assert main(["-="]) == 0
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines()}
    assert {"method", "objno", "gamma1"} <= listed
    assert OPTION_NAMES - listed == {*_ALIASES, "sb"}  # other solvers' spellings


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent"], "absent.nl: No such file"),
        (["cut"], "cut.nl: line 13: "),
        (["m", "max_itr=3"], "max_iter"),
        (["m", "tol"], "tol needs a value"),
        (["m", "tol=small"], "tol must be"),
        (["m", "objno=first"], "objno must be a whole number"),
        (["m", "method=newton"], "newton"),
        (["m", "-q"], "unknown flag -q"),
    ],
)
def test_errors_are_one_line(arguments, cause, capsys):
    Path("cut.nl").write_text("".join(ROSENBROCK.splitlines(keepends=True)[:13]))
    assert main([*arguments, "-AMPL"]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(Path().glob("*.sol"))


def test_a_file_named_in_capitals():
    Path("m.nl").rename("M.NL")
    assert main(["M.NL", "-AMPL"]) == 0
    assert Path("M.sol").exists()


def test_the_version_loads_no_solver():
    script = "import sys, cgbackend_ampl._executable.cli as c; c.main(['-v']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "cgbackend" in loaded
    solver_modules = {"cgbackend.backend", "cgbackend.helpers", "cgbackend_ampl._reader.model"}
    assert not {"casadi", "pyomo", "scipy", *solver_modules} & set(loaded)


def test_full_disk_keeps_the_old_file(monkeypatch, capsys):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("m.sol").write_text("old")
    monkeypatch.setattr(_files.os, "fsync", fail)
    assert main(["m", "-AMPL"]) == 1
    assert capsys.readouterr().err == "ntt_prp: m.sol: No space left on device\n"
    assert Path("m.sol").read_text() == "old"
    assert sorted(os.listdir()) == ["m.nl", "m.sol"]


def test_interrupt_writes_the_last_point(monkeypatch):
    def interrupt(iterate):
        if iterate.nit == 2:
            raise KeyboardInterrupt

    solve = _job.solve
    monkeypatch.setattr(_job, "solve", lambda *args, **more: solve(*args, interrupt, **more))
    assert main(["m", "-AMPL"]) == 130
    assert solution()[0] == 403


PYOMO_SCRIPT = """
import json, sys
import pyomo.environ as pyo

answers = []
for sign, sense in ((1, pyo.minimize), (-1, pyo.maximize)):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(1, None)), pyo.Var(bounds=(None, -1))
    m.square = pyo.Expression(expr=m.x**2)
    m.f = pyo.Objective(expr=sign * (m.square + m.y**2 + m.z**2), sense=sense)
    m.c = pyo.Constraint(expr=m.x >= 3)
    m.d = pyo.Constraint(expr=m.square + m.y <= 50)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    solver = pyo.SolverFactory("ntt_prp")
    results = solver.solve(m, options={"tol": 1e-9}, symbolic_solver_labels=sign < 0)
    pyo.assert_optimal_termination(results)
    multipliers = m.dual[m.c], m.dual[m.d], m.ipopt_zL_out[m.y], m.ipopt_zU_out[m.z]
    answers.append([m.x(), m.y(), m.z(), *multipliers])
assert not any(name.startswith("cgbackend") for name in sys.modules)
print(json.dumps(answers))
"""


def test_pyomo_needs_no_import():
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    command, environment = [sys.executable, "-c", PYOMO_SCRIPT], {**os.environ, "PATH": path}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = [[3, 1, -1, 6, 0, 2, -2], [3, 1, -1, -6, 0, -2, 2]]
    assert_allclose(json.loads(run.stdout), expected, atol=1e-7)
