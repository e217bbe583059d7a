from ._markdown import Cell, columns, document, escape, precise, show, table
from ._papers import PAPERS, find_paper
from ._plots import create_figure, escape_mathtext, save_figure
from ._reference import SAME_OBJECTIVE, Standing, as_good, read_reference, reference_section
from ._results import Results, Row
from ._statistics import Pairing, amount, by_solver, geometric_mean, pair
from ._summary import exceptions_list, hardware, overview

__all__ = [
    "PAPERS",
    "SAME_OBJECTIVE",
    "Cell",
    "Pairing",
    "Results",
    "Row",
    "Standing",
    "amount",
    "as_good",
    "by_solver",
    "columns",
    "create_figure",
    "document",
    "escape",
    "escape_mathtext",
    "exceptions_list",
    "find_paper",
    "geometric_mean",
    "hardware",
    "overview",
    "pair",
    "precise",
    "read_reference",
    "reference_section",
    "save_figure",
    "show",
    "table",
]
