"""What the reader makes of well-formed files."""

import math
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ampl_files import SAMPLE, to_binary, with_objective
from cgbackend_ampl import read_nl
from cgbackend_ampl._reader import text as _text
from terms_expressions import dense


def load(folder, content, **keywords):
    path = folder / "model.nl"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_nl(path, **keywords)


def evaluate(model, x):
    gradient = np.empty(len(x))
    return model.problem().functions.objective(np.array(x, float), gradient), gradient


FORMS = {
    "plain": SAMPLE,
    "crlf": SAMPLE.replace("\n", "\r\n"),
    "cr": SAMPLE.replace("\n", "\r"),
    "comments": SAMPLE.replace("\n", "\t# o2 é S1\n"),
    "comment lines": "# first\n" + SAMPLE.replace("\n", "\n# n1\n") + "# last",
    "blank lines": SAMPLE.replace("\n", "\n\n") + " \n\t\n",
    "spaces": SAMPLE.replace(" ", " \t").replace("\n", "  \n  "),
    "byte order mark": "\ufeff" + SAMPLE,
    "integer constants": SAMPLE.replace("n2", "s2").replace("n-3", "l-3"),
    "binary": to_binary(SAMPLE),
    "binary integers": to_binary(SAMPLE.replace("n2", "s2").replace("n-3", "l-3")),
    "big-endian": to_binary(SAMPLE, ">"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_segment(form, tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "_CHUNK", 50)
    model = load(tmp_path, FORMS[form])
    problem, x = model.problem(), np.array([1.0, 2.0, 3.0])
    value, gradient = evaluate(model, x)
    assert problem.maximize
    assert (value, *gradient) == (35, 1, 4, 18)
    assert_array_equal(problem.functions.values(x)[1], [2, 7])
    assert_array_equal(dense(problem.functions.jacobian(x), (2, 3)), [[2, 1, 0], [1, 0, 2]])
    assert_array_equal(problem.functions.linear_rows(), [False, True])
    assert_array_equal(problem.x0, [1.5, 1, 0])
    assert_array_equal(problem.lower, [0.25, -np.inf, -np.inf])
    assert_array_equal(problem.upper, [np.inf, 1.25, np.inf])
    assert_array_equal([problem.row_lower, problem.row_upper], [[1, 1], [9, 1]])
    assert_array_equal(problem.multipliers, [0, -0.5])
    assert_array_equal(problem.variable_scale, [1, 2.5, 1])
    assert_array_equal(model.suffixes[1, "priority"], [[0], [7]])


def test_choice_of_objective(tmp_path):
    second, none = load(tmp_path, SAMPLE, objno=2), load(tmp_path, SAMPLE, objno=0)
    assert not second.maximize
    assert not none.maximize
    assert evaluate(second, [1, 2, 3])[0] == 10
    assert evaluate(none, [1, 2, 3])[0] == 0


def test_names(tmp_path):
    (tmp_path / "model.col").write_bytes(b"flow['a b']\r\nx\x1b\r\n")
    problem = load(tmp_path, SAMPLE).problem()
    assert list(map(problem.variable_name, range(3))) == ["flow['a b']", "x?", "_svar[3]"]
    assert problem.row_name(1) == "_scon[2]"
    (tmp_path / "model.row").write_text("area\nbalance\n")
    assert load(tmp_path, SAMPLE).problem().row_name(1) == "balance"


UNARY = {13: "floor", 14: "ceil", 15: "fabs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh"}
UNARY |= {41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh"}
UNARY |= {49: "atan", 50: "asinh", 51: "asin", 53: "acos"}
EXPRESSIONS = {
    **{f"o{code} v0": lambda x, y, f=name: getattr(math, f)(x) for code, name in UNARY.items()},
    "o52 v1": lambda x, y: math.acosh(y),
    "o48 v0 v1": math.atan2,
    "o1 v0 o1 v1 o16 o2 n3 o3 v0 n4": lambda x, y: x - (y + 3 * x / 4),
    "o2 o2 n2 n3 o2 v1 n5": lambda x, y: 30 * y,
    "o3 n2 o3 v0 v1": lambda x, y: 2 * y / x,
    "o5 v0 v1": pow,
    "o5 n2 v1": lambda x, y: 2**y,
    "o5 o16 v1 o16 n3": lambda x, y: (-y) ** -3,
    "o0 o6 v1 v0 o6 o2 n2 v0 o2 n3 v1": lambda x, y: y - x,
    "o54 3 v0 o54 0 o54 2 n1 o2 v0 v1": lambda x, y: x + 1 + x * y,
    "o0 o11 5 v1 n9 n8 n7 v0 o11 1 v1": lambda x, y: x + y,
    "o2 o12 3 v0 v1 n0 o12 2 n-1 v0": lambda x, y: y * x,
    "o35 o29 v0 v1 o43 o16 v0 o2 v0 v1": lambda x, y: x * y,
    "o35 o21 o22 v0 v1 o28 v1 v0 v0 v1": lambda x, y: x,
    "o35 o20 o23 v1 v0 o24 v0 v1 v0 v1": lambda x, y: y,
    "o35 o34 o30 v0 v1 v0 v1": lambda x, y: y,
    "o35 o70 3 n1 o22 v0 v1 n0 v0 v1": lambda x, y: y,
    "o35 o71 3 n0 o22 v0 v1 n0 v0 v1": lambda x, y: x,
    "o35 o72 o22 v0 v1 n0 n1 v0 v1": lambda x, y: y,
    "o2 v0 o59 3 o22 v0 v1 o22 v1 v0 o22 n0 v0": lambda x, y: 2 * x,
}


@pytest.mark.parametrize("words", EXPRESSIONS)
def test_operators(words, tmp_path):
    function, x = EXPRESSIONS[words], np.array([0.3, 1.7])
    slopes = [(function(*(x + h)) - function(*(x - h))) / 2e-6 for h in 1e-6 * np.eye(2)]
    for content in (with_objective(words), to_binary(with_objective(words))):
        value, gradient = evaluate(load(tmp_path, content), x)
        assert value == pytest.approx(function(*x), rel=1e-14)
        assert_allclose(gradient, slopes, atol=1e-8)


@pytest.mark.parametrize(
    "number",
    ["0", "007", "12345678", "99999999", "123456789", "-4", "+4", ".5", "5.", "1E-3", "1e308"],
)
def test_numbers(number, tmp_path):
    assert evaluate(load(tmp_path, with_objective(f"n{number}")), [0, 0])[0] == float(number)


def test_deep_sums_and_long_lists(tmp_path):
    words = "o1 v0 " * 20_001 + "o54 70000 " + "v1 " * 70_000
    assert evaluate(load(tmp_path, with_objective(words)), [2, 3])[0] == 2 - 210_000


def test_model_with_nothing_in_it(tmp_path):
    header = with_objective("n0", 0).replace("0 0 1 0 0", "0 0 0 0 0").partition("O0")[0]
    assert evaluate(load(tmp_path, header), [])[0] == 0


def test_a_negative_scaling_factor_counts_by_its_size(tmp_path):
    model = load(tmp_path, SAMPLE.replace("1 2.5", "1 -2.5"))
    assert_array_equal(model.problem().variable_scale, [1, 2.5, 1])


def test_repeated_names_are_told_apart(tmp_path):
    (tmp_path / "model.col").write_text("x\nx\nx#2\n")
    assert list(map(load(tmp_path, SAMPLE).variable_name, range(3))) == ["x", "x#2#2", "x#2"]


@pytest.mark.parametrize("zero", ["o1 n1 n1", "o43 n1", "o2 o43 n1 v1"])
def test_a_constant_factor_of_zero_switches_its_term_off(zero, tmp_path):
    model = load(tmp_path, with_objective(f"o0 v1 o2 {zero} o43 v0"))
    value, gradient = evaluate(model, [-1, 2])
    assert (value, *gradient) == (2, 0, 1)


def test_an_infinite_constant_lifts_its_row(tmp_path):
    model = load(tmp_path, SAMPLE.replace("C1\nn0", "C1\nn-inf").replace("4 1\nb", "1 0\nb"))
    assert model.problem().row_upper.tolist() == [9, math.inf]


@pytest.mark.parametrize("copied", ["model", "problem"])
def test_deep_copy_can_be_evaluated(copied, tmp_path):
    model = load(tmp_path, SAMPLE)
    problem = deepcopy(model).problem() if copied == "model" else deepcopy(model.problem())
    assert problem.functions.values(np.array([1.0, 2.0, 3.0]))[0] == 35


def test_negations_nest_beyond_the_recursion_limit(tmp_path):
    problem = load(tmp_path, with_objective("o16 " * 2000 + "v0")).problem()
    assert problem.functions.values(np.full(problem.x0.size, 3.0))[0] == 3
