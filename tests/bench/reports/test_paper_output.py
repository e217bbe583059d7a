"""From a formula to a paper's tables, figures and pictures."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cgbackend
from cgbackend._rules import registry
from cgbackend_bench import benchmark
from cgbackend_bench.reports._latex import escape
from cgbackend_bench.reports._results import read_rows

AWKWARD = "[1] β_k & 50% #2 {x} ~^\\ <é|中> $a$"


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.setattr(registry, "_methods", dict(registry._methods))
    monkeypatch.setattr(registry, "_hooks", [])
    monkeypatch.chdir(tmp_path)


def test_the_tables_hold_every_run_under_the_users_names():
    solvers, labels = ["hz", "dk", "dl:max_iter=1", "scipy_cg"], ["HZ", AWKWARD, "_DL", "SciPy"]
    plain = {"options": {"preset": "plain"}, "sizes": [10], "labels": labels}
    gist = benchmark(["ext_beale", "hager"], solvers, "out", baseline="dk", **plain)
    hz, dk, *_ = rows = read_rows(Path("out/results.csv"))
    assert hz.ng < hz.nf and hz.rule_steps == hz.iterations - 1
    ratio = (hz.nf / dk.nf * rows[4].nf / rows[5].nf) ** 0.5
    (line,) = (line for line in gist.splitlines() if line.startswith("| HZ | \\[1"))
    assert line.split(" | ")[-2] == f"{ratio:.3g}"
    assert "| Solver | max_iter |" in gist
    cells = ["10", str(hz.iterations), str(hz.nf), str(hz.ng), f"{hz.time:.3f}"]
    assert " | ".join(["ext_beale", *cells]) in Path("out/table.md").read_text(encoding="utf-8")
    source = Path("out/table.tex").read_text(encoding="ascii")
    assert " & ".join([r"ext\_beale", *cells]) in source and "F & F & F & F" in source
    assert [p.read_bytes()[:4] for p in Path("out").glob("profile-*.pdf")] == [b"%PDF"] * 4
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd="out", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_latex_escapes():
    assert escape("a_b&c%é β") == r"a\_b\&c\%\'{e} $\beta$"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("cgbackend_bench.harness._bench.plot_profiles", lambda *_: "")


def test_the_summary_owns_up_to_an_unfair_comparison(no_plots):
    cgbackend.register_rule("copy", lambda p: (-1, p.gy / p.g0g0, 0))
    run = {"problems": "ext_beale", "solvers": "prp,copy", "sizes": [4]}
    assert "| Solver | powell_restart | sigma |" in benchmark(**run)
    fair = benchmark(**run, options={"preset": "plain"})
    assert "only their formulas differ" in fair and "| prp | copy | 1 | 1 | 1 | 1 |" in fair


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"baseline": "fr"}, "baseline must be one of"),
        ({"labels": ["one"]}, "one label for each"),
        ({"labels": ["one", "one"]}, "same label"),
        ({"options": {"preset": "plane"}}, "preset must be"),
    ],
)
def test_mistakes_are_refused_before_any_run(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        benchmark("hager", ["hz", "dk"], "out", **arguments)
    assert not Path("out").exists()


def test_a_restored_image_gets_its_psnr_and_its_picture():
    benchmark("salt_and_pepper_50", "hz", "out", sizes=[32])
    (row,) = read_rows(Path("out/results.csv"))
    (kept,) = Path("out/restored").iterdir()
    assert row.solved and 15 < row.psnr < 40 and np.load(kept).shape == (32, 32)
    assert f"{row.psnr:.2f} |" in Path("out/table.md").read_text(encoding="utf-8")
    assert Path("out/salt_and_pepper_50-32.png").read_bytes()[1:4] == b"PNG"
