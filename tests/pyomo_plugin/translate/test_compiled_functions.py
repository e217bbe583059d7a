"""An ExternalFunction from a compiled library, in the form that AMPL and Ipopt load."""

import math
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest

from cgbackend_pyomo import read_model
from pyomo_models import solve, solve_optimally
from terms_expressions import dense_hessian

# entropy(x, "any text", y) = x y log(x). Its structures are the leading fields of AMPL's.
SOURCE = """
#include <math.h>
typedef struct { int n, nr; int *at; double *ra; const char **sa; double *derivs, *hes; char *dig;
                 void *funcinfo, *AE, *f, *tva; const char *Errmsg; } Arguments;
typedef struct Exports { void *StdErr;
    void (*Addfunc)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *);
} Exports;

static double entropy(Arguments *a) {
    double x = a->ra[0], y = a->ra[1];
    if (x <= 0) { a->Errmsg = "x must be positive"; return -1e6; }
    if (a->derivs) { a->derivs[0] = y * (log(x) + 1); a->derivs[1] = x * log(x); }
    if (a->hes && a->sa[0][0] == 'n') a->Errmsg = "\\"no second derivatives";
    else if (a->hes) { a->hes[0] = y / x; a->hes[1] = log(x) + 1; a->hes[2] = 0; }
    return x * y * log(x);
}
void funcadd_ASL(Exports *e) { e->Addfunc("entropy", entropy, 1, 3, 0, e); }
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path = tmp_path_factory.mktemp("library") / "entropy.so"
    command = ["cc", "-shared", "-fPIC", "-o", path, "-x", "c", "-", "-lm"]
    subprocess.run(command, input=SOURCE, text=True, check=True)
    return str(path)


def model(library, function="entropy", text="all"):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.9), pyo.Var(initialize=3)
    m.h = pyo.ExternalFunction(library=library, function=function)
    m.f = pyo.Objective(expr=m.h(m.x, text, m.y))
    m.c = pyo.Constraint(expr=m.y == 3)
    return m


def test_it_is_solved_within_its_domain(library):
    m = model(library)
    m.x.value = 20
    solve_optimally(m)
    assert m.x.value == pytest.approx(1 / math.e)


def test_an_error_that_it_reports_makes_the_point_undefined(library):
    functions = read_model(model(library)).problem.functions
    assert functions.undefined_operation(np.array([-1.0, 3])) == (None, "h", (-1, 3), (0, 1), False)


@pytest.mark.parametrize(("text", "error"), [("all", 1e-15), ("none", 1e-8)])
def test_second_derivatives_are_its_own_or_differences(library, text, error):
    functions = read_model(model(library, text=text)).problem.functions
    hessian = dense_hessian(functions.hessian(np.array([2.0, 3]), 1.0, np.zeros(1)), 2)
    mixed = math.log(2) + 1
    np.testing.assert_allclose(hessian, [[1.5, mixed], [mixed, 0]], rtol=0, atol=error)


def test_a_missing_library_is_named():
    with pytest.raises(ValueError, match=r"'h' needs 'entropy' from the library 'absent\.so'"):
        solve(model("absent.so"))


def test_a_missing_function_is_named(library):
    with pytest.raises(ValueError, match=r"'h' needs 'enthalpy' .* has only: entropy"):
        solve(model(library, "enthalpy"))
