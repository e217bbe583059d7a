"""LaTeX that plain pdflatex compiles, whatever the names in it."""

import unicodedata
from collections.abc import Iterable, Sequence

from cgbackend_bench.reports._markdown import Cell, show

_SPECIAL = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*-`'"},  # neither arguments of \\ nor ligatures
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': "''",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", "`'^~\"vc", strict=True))
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_SPECIAL |= {chr(0x3B1 + k): rf"$\{name}$" for k, name in enumerate(_GREEK.split()) if name != "o"}


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(sign: str) -> str:
    if sign in _SPECIAL:
        return _SPECIAL[sign]
    if sign.isascii():
        return sign if sign.isprintable() else " "
    parts = unicodedata.normalize("NFD", sign)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"{{[}}U+{ord(sign):04X}]"


def line(cells: Iterable[Cell]) -> str:
    return " & ".join(escape(show(cell)) for cell in cells) + r" \\"


def long_table(
    caption: str, layout: str, head: Sequence[str], rows: Iterable[Sequence[Cell]]
) -> str:
    """Return a table that breaks across pages. The lines of `head` are LaTeX already."""
    top = [r"\hline", *head, r"\hline"]
    begin = [rf"\begin{{longtable}}{{{layout}}}", rf"\caption{{{escape(caption)}}} \\"]
    repeated = [*top, r"\endfirsthead", *top, r"\endhead", r"\hline", r"\endfoot"]
    return "\n".join([*begin, *repeated, *map(line, rows), r"\end{longtable}"])


def article(tables: Iterable[str]) -> str:
    preamble = r"""\documentclass{article}
\usepackage[margin=15mm]{geometry}
\usepackage{longtable}
\setlength{\LTcapwidth}{\textwidth}
\setlength{\tabcolsep}{4pt}
\renewcommand{\arraystretch}{1.15}
\pagestyle{empty}
\begin{document}
\footnotesize"""
    return "\n\n".join([preamble, *tables, r"\end{document}"]) + "\n"
