"""Imports point one way, and the core stands alone."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
#: What each package may import from the others, and from the two modelling libraries.
BELOW = {
    "cgbackend": set(),
    "cgbackend_casadi": {"cgbackend", "casadi"},
    "cgbackend_ampl": {"cgbackend", "cgbackend_casadi", "casadi"},
    "cgbackend_pyomo": {"cgbackend", "cgbackend_casadi", "casadi", "pyomo"},
    "cgbackend_bench": {
        *("cgbackend", "cgbackend_casadi", "cgbackend_ampl", "cgbackend_pyomo"),
        *("casadi", "pyomo"),
    },
}
BELOW["cgbackend_cli"] = {"cgbackend_bench", *BELOW["cgbackend_bench"]}
BELOW["benchmarks"] = {"cgbackend_cli", *BELOW["cgbackend_cli"]}
FOLDERS = [
    ROOT / "cgbackend",
    ROOT / "benchmarks",
    *(path.parent for path in ROOT.glob("plugins/*/__init__.py")),
]
SOURCES = {
    path.relative_to(folder.parent).as_posix(): path
    for folder in FOLDERS
    for path in folder.rglob("*.py")
}
MODULES = {
    name.removesuffix(".py").removesuffix("/__init__").replace("/", "."): path
    for name, path in SOURCES.items()
}
MOST_FILES = 16


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imports(module):
    """Yield what the module imports, inside functions too."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def package(module):
    return module.partition(".")[0]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_imports_point_one_way(folder):
    forbidden = {*BELOW, "casadi", "pyomo"} - BELOW[folder.name] - {folder.name}
    own = [module for module in MODULES if package(module) == folder.name]
    assert [(m, name) for m in own for name in imports(m) if package(name) in forbidden] == []


def test_no_package_imports_what_another_keeps_private():
    def named(module):
        yield from imports(module)
        for node in nodes(module):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)

    assert [
        (module, name)
        for module in MODULES
        for name in named(module)
        if package(name) in BELOW.keys() - {package(module)} and re.search(r"\._(?!_)", name)
    ] == []


def test_each_folder_is_small_and_says_what_it_holds():
    for folder, count in Counter(path.parent for path in MODULES.values()).items():
        assert count <= MOST_FILES, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))


def test_each_class_has_a_docstring_and_a_name_of_its_own():
    classes = [node for m in MODULES for node in nodes(m) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []
    assert [name for name, n in Counter(node.name for node in classes).items() if n > 1] == []


@pytest.mark.parametrize("module", ["cgbackend_bench.harness", "cgbackend_bench.reports"])
def test_the_benchmark_exports_only_names_that_another_package_uses(module):
    imported_names = {
        alias.name
        for importer in MODULES
        if package(importer) != "cgbackend_bench"
        for node in nodes(importer)
        if isinstance(node, ast.ImportFrom) and node.module == module
        for alias in node.names
    }
    assert imported_names == set(importlib.import_module(module).__all__)


def test_no_cycles():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def python(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_core_loads_neither_pyomo_nor_casadi(tmp_path):
    code = "import sys, cgbackend; cgbackend.minimize(lambda x: x @ x, [1.0]); print(*sys.modules)"
    loaded = set(map(package, python(code, tmp_path).split()))
    assert loaded & {*BELOW, "casadi", "pyomo"} == {"cgbackend"}
