"""A result is reused only while the file and the code behind it are unchanged."""

import importlib
import sys
from pathlib import Path

import pytest

import cgbackend
from bench_support import projection, write_nl
from cgbackend._rules import registry
from cgbackend_bench import benchmark
from cgbackend_bench.harness._solvers import SolverSpec
from cgbackend_bench.reports._results import read_rows


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.setattr(registry, "_methods", dict(registry._methods))
    monkeypatch.setattr(registry, "_parts", {k: dict(v) for k, v in registry._parts.items()})
    monkeypatch.setattr(registry, "_hooks", [])
    monkeypatch.setattr("cgbackend_bench.harness._bench.plot_profiles", lambda *_: "")
    monkeypatch.chdir(tmp_path)


def rows_after(*arguments, **more):
    benchmark(*arguments, "out", **more)
    return read_rows(Path("out/results.csv"))


def test_an_edited_file_is_solved_again():
    model = projection()
    write_nl(model, Path("m.nl"))
    assert rows_after("m.nl", "hz") == rows_after("m.nl", "hz")
    model.f.expr += 5
    write_nl(model, Path("m.nl"))
    assert [row.objective for row in rows_after("m.nl", "hz")] == pytest.approx([2, 7])


def register(source):
    """Run a cell, as a notebook would."""
    exec(source + "\ncgbackend.register_rule('mine', rule)", {"cgbackend": cgbackend})


def test_only_the_edited_rule_runs_again():
    counts = []
    for scale in (1, 1, 0.5):
        register(f"rule = lambda p: (-1, {scale} * p.gy / p.g0g0, 0)")
        counts.append(len(rows_after("hager", "hz,mine", sizes=[5])))
    assert counts == [2, 2, 3]


@pytest.mark.parametrize(
    "source",
    [
        "C = {}\ndef rule(p): return -1, C, 0",
        "def beta(p, c={}): return c\ndef rule(p): return -1, beta(p), 0",
        "def make(c): return lambda p: (-1, c, 0)\nrule = make({})",
        "class R:\n  def __call__(self, p): return -1, self.c, 0\nrule = R(); rule.c = {}",
        "def make(c):\n  if not c: z = 0\n  return lambda p: (-1, c or z, 0)\nrule = make({})",
        "import functools\nrule = functools.partial(lambda p, c: (-1, c, 0), c={})",
        "import types\nC = types.SimpleNamespace(c={})\ndef rule(p): return -1, C.c, 0",
    ],
)
def test_every_way_to_hold_a_constant_is_seen(source):
    digests = []
    for constant in (0.1, 0.1, 0.2):
        register("__name__ = 'cell'\n" + source.format(constant))
        digests.append(SolverSpec.parse("mine").code_digest())
    assert digests[0] == digests[1] != digests[2]


def test_a_search_and_the_module_that_it_imports_are_seen(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("my_search.py").write_text("def search(line):\n import my_step\n return my_step.STEP\n")
    cgbackend.register_line_search("mine", importlib.import_module("my_search").search)
    digests = set()
    for step in (1, 2):
        Path("my_step.py").write_text(f"STEP = {step}\n")
        digests.add(SolverSpec.parse("hz:line_search=mine").code_digest())
    del sys.modules["my_search"]
    assert len(digests) == 2 and SolverSpec.parse("hz").code_digest() == ""
