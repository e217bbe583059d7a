"""Damaged files and unsupported models get one line that gives the place and the cause."""

import random
import re

import pytest

from ampl_files import SAMPLE, to_binary, with_objective
from ampl_fuzz import read_and_evaluate
from cgbackend_ampl import NlError, read_nl
from cgbackend_ampl._reader import model as _model
from cgbackend_casadi.terms import _layers as _terms_layers


def refusal(folder, content, **keywords):
    path = folder / "model.nl"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(NlError) as caught:
        read_nl(path, **keywords)
    assert str(caught.value).isprintable()
    return str(caught.value).removeprefix(f"{path}: ")


#: The line of SAMPLE to replace, its new text, and the message.
DAMAGE = [
    (1, "param n := 3;", "line 1: not a .nl file"),
    (1, "g3 1", "line 1: not a .nl file, or its options"),
    (2, "3 2", "line 2: expected 3 or more counts"),
    (2, "-3 2 2", "line 2: expected a count in the header, not '-3'"),
    (2, "3\xa02 2", r"line 2: expected a count in the header, not '3\\xa02'"),
    (2, "999999999999 2 2", "line 2: the header promises 999999999999 variables"),
    (2, "3 2 2 1 1 1", "line 2: logical constraints"),
    (2, "4 2 2", "line 55: segment b ends too soon"),
    (2, "3 2 3", "line 71: the file ends without segment O2"),
    (3, "1 2 1 0", "line 3: complementarity"),
    (6, "0 1 0 1", "line 6: imported functions"),
    (7, "0 1 0 0 0", r"line 7: integer variables .* such as _svar\[3\]"),
    (7, "0 0 1 0 0", r"line 7: integer variables .* such as _svar\[2\]"),
    (8, "3 5", "line 64: more than the 3 entries in J"),
    (8, "4000000000 5", "line 8: the header promises"),
    (11, "S4 1 sosno", "line 12: SOS constraints"),
    (21, "f0 2", "line 21: imported functions"),
    (12, "3 1", "line 12: the suffix's index 3 is out of range"),
    (15, "V1 1 0", "line 15: a defined variable has the number of a variable"),
    (16, "3 1", "line 16: a defined variable is used before its definition"),
    (18, "v3", "line 18: a defined variable is used before its definition"),
    (18, "v4", "line 18: variable 4 is out of range"),
    (18, "v1.5", "line 18: variable 1.5 is out of range"),
    (19, "n1,5", "line 19: expected a number, not '1,5'"),
    (19, "n1_0", "line 19: expected a number"),
    (19, "nnan", "line 19: expected a number"),
    (19, "n", "line 19: expected 1 number"),
    (19, "2", "line 19: expected an operator or an operand"),
    (19, "", "line 18: the expression lacks operands"),
    (19, "n2\nn3", "line 20: the expression is already complete"),
    (21, "o57", r"line 21: operator o57 \(round\) is not supported"),
    (21, "o99", "line 21: operator o99 is not supported"),
    (21, "q2", "line 21: unknown key 'q'"),
    (24, "C0", "line 24: a second segment for one constraint"),
    (26, "O0 2", "line 26: the objective's sense 2 is out of range"),
    (28, "", "line 27: the list's length does not follow"),
    (28, "2000000000", "line 28: the list's length 2000000000 is out of range"),
    (46, "x2000000000", "line 48: segment x ends too soon"),
    (46, "x1", "line 48: segment x has more than its 1 entries"),
    (47, "0 inf", "line 47: the starting value is not finite"),
    (50, "5 1 2", "line 50: complementarity"),
    (50, "0 1", "line 50: expected 3 numbers, not 2"),
    (57, "1", "line 57: the column count disagrees"),
    (63, "n1", "line 63: expected numbers, not an expression"),
]


@pytest.mark.parametrize(("line", "text", "message"), DAMAGE)
def test_damage(line, text, message, tmp_path):
    lines = SAMPLE.split("\n")
    lines[line - 1] = text
    assert re.match(message, refusal(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize("data", [SAMPLE.encode(), to_binary(SAMPLE)], ids=["text", "binary"])
def test_every_truncation(data, tmp_path):
    for size in range(len(data)):
        assert re.match(r"(line|byte) \d+: ", refusal(tmp_path, data[:size]))


def test_integer_variables_are_named_or_relaxed(tmp_path):
    lines = SAMPLE.split("\n")
    lines[6] = "1 0 0 0 0"
    (tmp_path / "model.col").write_text("a\nb\nopen[2]\n")
    assert "such as open[2]" in refusal(tmp_path, "\n".join(lines))
    assert read_nl(tmp_path / "model.nl", relax_integrality=True).header.variables == 3


def test_missing_objective(tmp_path):
    assert refusal(tmp_path, SAMPLE, objno=3) == "objno is 3, but must be from 0 to 2"


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(_terms_layers, "MAX_LEVELS", 600)
    assert "than 600 operations deep" in refusal(tmp_path, with_objective("o41 " * 601 + "v0"))
    monkeypatch.setattr(_model, "MAX_FILE_BYTES", 100)
    assert "larger than the limit of 100 bytes" in refusal(tmp_path, SAMPLE)


def test_random_damage_is_refused_or_evaluated(tmp_path):
    rng, outcomes = random.Random(0), set()
    for data in [SAMPLE.encode(), to_binary(SAMPLE)] * 300:
        damaged = bytearray(data)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged[at : at + rng.randint(0, 2)] = [rng.choice([*data, rng.randrange(256)])]
        outcomes.add(read_and_evaluate(bytes(damaged), tmp_path))
    assert outcomes == {True, False}
