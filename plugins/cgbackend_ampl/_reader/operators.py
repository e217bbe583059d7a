"""The operator codes of the .nl format, and the operations of `Terms` that they stand for."""

PLUS, MINUS, TIMES, DIVIDE, POWER, LESS, NEGATE, SUM, COUNT = 0, 1, 2, 3, 5, 6, 16, 54, 59

UNARY = {
    **{13: "floor", 14: "ceil", 15: "abs", 34: "not", 37: "tanh", 38: "tan", 39: "sqrt"},
    **{40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos"},
    **{47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"},
}
BINARY = {
    **{TIMES: "mul", DIVIDE: "div", POWER: "pow", 48: "atan2"},
    **{20: "or", 21: "and", 22: "lt", 23: "le", 24: "eq", 30: "ne"},
}
#: >= and >, which are <= and < with the operands exchanged.
MIRRORED = {28: "le", 29: "lt"}
TERNARY = {35: "if_else", 72: "if_else"}
#: Operators over a list, which are applied to it two at a time.
FOLDED = {11: "min", 12: "max", 70: "and", 71: "or"}

#: The operators whose number of operands is in the next record.
LISTS = frozenset({SUM, COUNT, *FOLDED})
#: The number of operands of every other operator.
OPERANDS = {
    **dict.fromkeys([NEGATE, *UNARY], 1),
    **dict.fromkeys([PLUS, MINUS, LESS, *BINARY, *MIRRORED], 2),
    **dict.fromkeys(TERNARY, 3),
}

_REFUSED = {
    **{4: "mod", 55: "div", 56: "precision", 57: "round", 58: "trunc", 60: "numberof"},
    **{61: "numberof", 62: "atleast", 63: "atmost", 64: "a piecewise-linear term"},
    **{65: "a symbolic if", 66: "exactly", 73: "<==>", 74: "alldiff"},
}


def unsupported(code: float) -> str:
    name = f" ({_REFUSED[int(code)]})" if code in _REFUSED else ""
    return f"operator o{code:g}{name} is not supported"
