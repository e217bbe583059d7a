import csv
import math
import re
import signal
from dataclasses import fields, replace
from pathlib import Path

import pytest

from cgbackend_bench.harness._judge import Outcome
from cgbackend_bench.reports._markdown import table
from cgbackend_bench.reports._papers import PAPERS
from cgbackend_bench.reports._reference import as_good
from cgbackend_bench.reports._results import Results, Row, read_rows
from cgbackend_bench.reports._statistics import pair, profile, ratio_with_failures
from cgbackend_bench.reports._summary import counts_table, exceptions_list

STORED = Path(__file__).with_name("results-format-1.csv")


def row(problem="p", solver="ntt_prp", evaluations=None, **others):
    if evaluations is not None:
        counts = dict.fromkeys(("iterations", "evaluations", "nf", "ng", "time"), evaluations)
        others = {"verdict": Outcome.SOLVED, "claimed": True, **counts, **others}
    return Row("andrei", problem, 10, solver, "", 1e-6, 15.0, **others)


def test_a_stored_file_of_format_1_opens():
    solved, false, lost = read_rows(STORED)
    assert (solved.problem, solved.size, solved.solved, solved.cost) == ("hager", 1000, True, 300)
    assert (false.false_success, false.problem, false.size) == (True, "=two\nlines", None)
    assert (lost.status, lost.time, lost.objective) == ("crashed", None, None)


def test_format_1_is_migrated_whole_when_a_row_is_added(tmp_path):
    path = tmp_path / "results.csv"
    path.write_bytes(STORED.read_bytes())
    results, new = Results(path), row("next", psnr=30.5, content="h1")
    assert path.read_bytes() == STORED.read_bytes()
    results.add(new)
    assert read_rows(path) == [*read_rows(STORED), new]
    with STORED.open(newline="") as old, path.open(newline="") as migrated:
        for before, after in zip(csv.DictReader(old), csv.DictReader(migrated), strict=False):
            assert after == {**before, "format": "2", "rule_steps": "", "psnr": "", "content": ""}


@pytest.mark.parametrize("ended", [True, False])
@pytest.mark.parametrize(
    ("separator", "newline", "encoding"),
    [
        (",", "\r\n", "utf-8-sig"),
        (";", "\r\n", "utf-8"),
        ("\t", "\r\n", "utf-16"),
        ("\t", "\r\n", "utf-8"),
        (",", "\r", "utf-8"),
    ],
)
def test_a_file_that_a_spreadsheet_saved_is_read(tmp_path, separator, newline, encoding, ended):
    def as_saved(cell):
        if not isinstance(cell, float):
            return cell
        number = f"{cell:.13G}"
        return number.replace(".", ",") if separator == ";" else number

    with STORED.open(newline="") as file:
        lines = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
        text = newline.join(separator.join(map(as_saved, line[::-1])) for line in lines)
    path = tmp_path / "results.csv"
    path.write_bytes((text + newline * ended).encode(encoding))
    Results(path).add(row("next"))
    assert read_rows(path) == [*read_rows(STORED), row("next")]


def test_a_header_retyped_and_a_spare_separator_do_no_harm(tmp_path):
    path = tmp_path / "results.csv"
    content = STORED.read_bytes().replace(b'"size"', b" Size ").replace(b"\n", b",\n")
    path.write_bytes(b"sep=,\n" + content)
    assert read_rows(path) == read_rows(STORED)


def test_the_manual_describes_every_column():
    page = (Path(__file__).parents[3] / "docs" / "bench.md").read_text(encoding="utf-8")
    section = page.partition("## The CSV")[2]
    heads = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    assert re.findall(r"`(\w+)`", heads) == ["format", *(field.name for field in fields(Row))]


@pytest.mark.parametrize(
    "name", ["=1+1", " -2", "@x", "'q", 'a,"b"\r\nc', "007", "5%0A", "é\u2028"]
)
def test_names_stay_text(tmp_path, name):
    path = tmp_path / "results.csv"
    Results(path).add(row(name, objective=-1.5, message=name))
    assert read_rows(path) == [row(name, objective=-1.5, message=name)]
    with path.open(newline="", encoding="utf-8") as file:
        (line,) = csv.DictReader(file)
    assert not line["problem"].lstrip().startswith(tuple("=+-@"))
    assert path.read_bytes().count(b"\n") == 2


def test_names_stay_text_in_markdown():
    cell = table(["name"], [["a|b\n<i>*c*</i> [d](e) ntt_prp _f_"]]).splitlines()[2]
    assert cell == r"| a\|b \<i\>\*c\*\</i\> \[d\](e) ntt_prp \_f\_ |"


def test_a_torn_last_line_is_dropped_on_resuming(tmp_path):
    path = tmp_path / "results.csv"
    path.write_bytes(STORED.read_bytes()[:-9])
    Results(path).add(row("next"))
    assert [r.problem for r in read_rows(path)] == ["hager", "=two\nlines", "next"]


def test_a_last_line_truncated_inside_a_character_is_dropped(tmp_path):
    path = tmp_path / "results.csv"
    path.write_bytes(STORED.read_bytes() + '1,"andrei","é'.encode()[:-1])
    assert read_rows(path) == read_rows(STORED)


def test_a_full_disk_leaves_whole_lines(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "results.csv"
    results = Results(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, limits[1]))
    try:
        with pytest.raises(OSError, match=r"results\.csv"):
            results.add(row())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == before
    results.add(row())
    assert read_rows(path) == [row()]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"\n1,", b"\n2,", "line 2: its format is 2"),
        (b'"format"', b'"name"', "not a results file"),
        (b'"solved",', b"", "line 2: it has"),
        (b',"nf"', b"", "lacks the column nf"),
        (b'"message"', b'"message","notes"', "'notes' too many"),
        (b",1000,", b',"1,000",', "line 2: '1,000' is no value of the column size"),
        (b"hager", b"h\xe4ger", "not UTF-8"),
    ],
)
def test_a_foreign_file_is_refused_and_left_alone(tmp_path, old, new, cause):
    path = tmp_path / "results.csv"
    path.write_bytes(content := STORED.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        Results(path)
    assert path.read_bytes() == content


RACE = [
    *(row("a", "ntt_prp", 10), row("a", "ipopt", 20)),
    *(row("b", "ntt_prp", 10), row("b", "ipopt", 80)),
    *(row("c", "ntt_prp", 1, verdict=Outcome.FAILED), row("c", "ipopt", 5)),
    *(row("d", "ntt_prp", 1, verdict=Outcome.ROUNDING), row("d", "ipopt", status="killed")),
]


def test_ratios_and_profiles_count_solved_runs_only():
    assert pair(RACE, "ntt_prp", "ipopt").ratio("evaluations") == pytest.approx(0.25)
    expected = {"ntt_prp": [1, 1, math.inf, math.inf], "ipopt": [1, 2, 8, math.inf]}
    assert profile(RACE, "evaluations") == expected


def test_liu_and_wang_count_a_failure_as_the_worst_ratio():
    assert ratio_with_failures(RACE, "ntt_prp", "ipopt", "nf") == pytest.approx((1 / 32) ** (1 / 3))
    assert ratio_with_failures(RACE, "ipopt", "ntt_prp", "nf") == pytest.approx(32 ** (1 / 3))


def test_the_summary_names_false_successes_and_rounding():
    assert "| ntt_prp | 4 | 2 | 1 | 1 | 1 |" in counts_table(RACE)
    listed = exceptions_list(RACE)
    assert "ntt_prp, false success: c (10)" in listed
    assert "ntt_prp, rounding-limited: d (10)" in listed


def test_as_good_follows_the_sense_and_has_a_floor():
    assert as_good(100.009, 100, False) and not as_good(100.02, 100, False)
    assert as_good(101, 100, True) and not as_good(99, 100, True)
    assert as_good(1e-5, 1e-20, False)


def test_a_claim_holds_or_not_by_the_rows():
    ended = {"status": "converged"}
    rows = [row("a", "ntt_prp", 10, **ended), row("a", "ttprp", 20, time=5, **ended)]
    assert [claim.holds for claim in PAPERS["wu"].claims(rows)] == [True, True, False]
    for unfinished in ({"verdict": Outcome.FAILED}, {"status": "acceptable"}):
        claims = PAPERS["wu"].claims([replace(rows[0], **unfinished), rows[1]])
        assert [claim.holds for claim in claims] == [None] * 3
    rows[0] = replace(rows[0], status="small_change", claimed=False, verdict=Outcome.FAILED)
    assert "1 runs finished by the Himmelblau rule" in PAPERS["wu"].section(rows)
