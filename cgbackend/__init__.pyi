from ._problem.solution import Status as Status
from ._rules.formulas import Products as Products
from ._rules.lines import Line as Line
from ._rules.registry import OptionError as OptionError
from ._rules.registry import methods as methods
from ._rules.user_rules import register_first_step as register_first_step
from ._rules.user_rules import register_line_search as register_line_search
from ._rules.user_rules import register_rule as register_rule
from ._scipy.minimize import minimize as minimize
from ._scipy.minimize import scipy_method as scipy_method

__version__: str
