"""Repeat the figures of docs/libraries.md: python tests/libraries/measure.py IPOPT [PART ...]

IPOPT is the path of an ipopt executable, which must not be on PATH. Needs the `flowsheets` extra.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

RUN = ["-m", "cgbackend_bench", "run"]
#: These versions of the notebooks assert the values that Ipopt finds.
NOTEBOOKS = {
    "methanol": "flowsheets/methanol_synthesis_test.ipynb",
    "hda": "tut/core/hda_flowsheet_test.ipynb",
}
OSMOSIS = Path(__file__).resolve().parent / "scripts" / "osmosis_with_watertap.py"


def python(words, folder, ipopt=None):
    path = os.environ["PATH"]
    if ipopt:
        # IDAES asks for HSL's linear solvers, which a freely built Ipopt lacks.
        (wrapper := folder / "bin" / "ipopt").parent.mkdir(exist_ok=True)
        wrapper.write_text(f'#!/bin/bash\nexec "{ipopt}" "${{@/ma[25]7/mumps}}"\n')
        wrapper.chmod(0o755)
        path = f"{wrapper.parent}{os.pathsep}{path}"
    settings = {"PATH": path, "IDAES_DATA": str(folder / "idaes"), "MPLBACKEND": "Agg"}
    command, environment = [sys.executable, *words], os.environ | settings
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def show_totals(done):
    print(*re.findall(r"^cgbackend: (.*)", done.stderr, re.M), sep="\n")


def component_tests(folder, ipopt):
    def passed(prefix, ipopt=None):
        tests = ["--pyargs", "idaes.models.unit_models.tests", "-m", "component"]
        done = python([*prefix, "-m", "pytest", *tests, "--junitxml=report.xml"], folder, ipopt)
        cases = ElementTree.parse(folder / "report.xml").iter("testcase")
        good = (c for c in cases if not {"failure", "error", "skipped"} & {e.tag for e in c})
        return {f"{case.get('classname')}.{case.get('name')}" for case in good}, done

    (theirs, _), (ours, done) = passed([], ipopt), passed(RUN)
    print(f"{len(ours & theirs)} of the {len(theirs)} that pass with Ipopt pass here")
    print(*(f"fails: {name}" for name in sorted(theirs - ours)), sep="\n")
    show_totals(done)


def findings(output):
    """Return a script's answers, or the line at which each failing cell of a notebook stopped."""
    if not output.startswith("{"):
        return re.findall("^answer (.*)", output, re.M)
    results = (result for cell in json.loads(output)["cells"] for result in cell.get("outputs", ()))
    traces = ("\n".join(result["traceback"]) for result in results if "traceback" in result)
    plain = (re.sub(r"\x1b\[[\d;]*m", "", trace) for trace in traces)
    return [f"fails: {re.search(r'-> *[0-9]+ (.*)', trace)[1]}" for trace in plain]


def flowsheet(words, folder, ipopt):
    for who, done in ("Ipopt", python(words, folder, ipopt)), ("ours", python(RUN + words, folder)):
        print(f"{who}: exit code {done.returncode}", *findings(done.stdout), sep="\n  ")
    show_totals(python([*RUN, "--compare", *words], folder, ipopt))


def measure(part, folder, ipopt):
    if part == "tests":
        component_tests(folder, ipopt)
    elif part == "watertap":
        flowsheet([str(OSMOSIS)], folder, ipopt)
    else:
        notebook = Path(find_spec("idaes_examples").origin).parent / "notebooks/docs"
        notebook /= NOTEBOOKS[part]
        shutil.copytree(notebook.parent, folder, dirs_exist_ok=True)
        execute = ["--to=notebook", "--execute", "--allow-errors", "--stdout"]
        flowsheet(["-m", "nbconvert", *execute, notebook.name], folder, ipopt)


if __name__ == "__main__":
    if len(sys.argv) < 2 or shutil.which("ipopt"):
        sys.exit(__doc__)
    for part in sys.argv[2:] or ["tests", *NOTEBOOKS, "watertap"]:
        print(f"== {part}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            measure(part, Path(folder), Path(sys.argv[1]).resolve())
