"""The docs' code and the examples run, their links lead somewhere, and their tables are true."""

import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cgbackend
from cgbackend._options.options import OPTION_NAMES, Options, resolve_options
from cgbackend._rules.methods import BUILT_IN

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "benchmarks/README.md"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SMALL_SIZES = {"new_rule.py": ["hager"], "demo.py": ["500"]}
RUN_ELSEWHERE = {"dask_sweep.py"}  # by the Pyomo tests, against a cluster of their own
EXAMPLES = sorted(
    path for path in (ROOT / "examples").glob("*.py") if path.name not in RUN_ELSEWHERE
)


def read(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def python_in(page):
    """Return the page's Python, with every other line blank so that line numbers agree."""
    text, code = read(page), ""
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def run(script, folder, *arguments):
    """Run in a fresh process, since a page may register rules or rely on an import."""
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def named(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if python_in(page)], ids=named)
def test_code_blocks_run(page, tmp_path):
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(python_in(page), encoding="utf-8")
    run(script, tmp_path)


@pytest.mark.parametrize("example", EXAMPLES, ids=named)
def test_examples_run(example, tmp_path):
    assert run(example, tmp_path, *SMALL_SIZES.get(example.name, []))


def prose(page):
    return BLOCK.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    """Yield the file and the anchor of each relative link."""
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        if ":" not in path:
            yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_relative_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target)


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) - {target for target, _ in links(PAGES[0])} == set()


def rows(page, *headings):
    """Return the rows of the tables whose first columns have these headings."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", prose(page), re.MULTILINE):
        first, _, *body = (
            [cell.strip().replace("`", "") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for line in table.splitlines()
        )
        if tuple(first[: len(headings)]) == headings:
            found += body
    return found


def first_column(page, *headings):
    cells = [row[0].removesuffix(" †") for row in rows(page, *headings)]
    return [name for cell in cells for name in cell.split(", ")]


def test_the_option_tables_have_the_codes_names_and_defaults():
    fields = {field.name: field for field in dataclasses.fields(Options) if field.metadata}
    assert sorted(first_column("options.md", "Option")) == sorted(fields)
    for name, default, _ in rows("options.md", "Option"):
        value = None if default == "None" else fields[name].metadata["parse"](default)
        assert value == fields[name].default, name
    assert [name for name in OPTION_NAMES if f"`{name}`" not in read("options.md")] == []


def settings_in(text):
    return {name: float(value) for name, value in re.findall(r"(\w+)=([\d.e-]*\d)", text)}


def test_the_method_tables_have_the_codes_rules_and_constants():
    names = first_column("methods.md", "Name", "Source")
    assert names + first_column("methods.md", "Name", "Credited to") == list(BUILT_IN)
    constants = rows("methods.md", "Method", "Tuned")
    assert [row[0] for row in constants] == [name for name in BUILT_IN if BUILT_IN[name].parameters]
    for name, tuned, paper, allowed in constants:
        assert settings_in(tuned) == resolve_options(name, {}).parameters
        assert settings_in(paper) == resolve_options(name, {"preset": "paper"}).parameters
        assert allowed == BUILT_IN[name].requirement[0]


def test_the_table_of_tuned_options_is_the_codes():
    documented = {name: {} for name in BUILT_IN}
    for names, options in rows("methods.md", "Method", "Tuned options"):
        documented |= dict.fromkeys(names.split(", "), settings_in(options))
    assert documented == {name: method.tuned for name, method in BUILT_IN.items()}


def test_the_tables_of_statuses_and_fields_are_complete():
    assert first_column("python.md", "Status") == list(cgbackend.Status)
    result = cgbackend.minimize(lambda x: x @ x, [1.0])
    assert sorted(first_column("python.md", "Field", "Meaning")) == sorted(result)
    assert set(first_column("python.md", "Field", "Value")) == {*cgbackend.Products._fields, "gg0"}
