"""Small expressions that are written into a `Terms` and into CasADi at the same time."""

import casadi as ca
import numpy as np
from scipy.sparse import coo_array

from cgbackend_casadi.terms import _scalar_graph
from cgbackend_casadi.terms._builder import Terms

CASADI = {
    "identity": lambda a: a,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "and": ca.logic_and,
    "or": ca.logic_or,
    "not": ca.logic_not,
}


def evaluate_by(route, monkeypatch):
    """Force the CasADi graph if `route` is "graph", and the numpy layers otherwise."""
    monkeypatch.setattr(_scalar_graph, "_INSTRUCTION_WORK", 0.0 if route == "graph" else np.inf)


class Twin:
    """A node is (id, SX). A form is a node, a number, or a list of numbers and (factor, node)."""

    def __init__(self, count):
        self.terms = Terms()
        self.symbols = ca.SX.sym("v", count)
        self.inputs = list(zip(self.terms.inputs(count), ca.vertsplit(self.symbols), strict=True))

    def form(self, parts):
        if not isinstance(parts, list):
            parts = [(1.0, parts) if isinstance(parts, tuple) else parts]
        form, total = self.terms.forms(1), ca.SX(0)
        for part in parts:
            if isinstance(part, tuple):
                self.terms.add(form, [part[1][0]], part[0])
                total += part[0] * part[1][1]
            else:
                self.terms.add_constants(form, part)
                total += part
        return form, total

    def apply(self, op, *operands, constant=None):
        forms, symbols = zip(*map(self.form, operands), strict=True)
        (node,) = self.terms.apply(op, *forms, constant=constant)
        if op == "powc":
            return node, symbols[0] ** constant
        return node, (CASADI.get(op) or getattr(ca, op))(*symbols)

    def compile(self, objective, rows=()):
        forms, symbols = zip(*map(self.form, [objective, *rows]), strict=True)
        self.outputs = ca.vertcat(*symbols)
        return self.terms.compile(int(forms[0][0]), [form[0] for form in forms[1:]])

    def reference(self, values, free, seeds):
        """CasADi's outputs, their Jacobian, and the Hessian of seeds . outputs."""
        x = self.symbols[list(free)]
        hessian = ca.hessian(ca.dot(ca.DM(seeds), self.outputs), x)[0]
        results = [self.outputs, ca.jacobian(self.outputs, x), hessian]
        outputs, jacobian, hessian = ca.Function("f", [self.symbols], results)(values)
        return outputs.full().ravel(), jacobian.full(), hessian.full()


def dense(triplets, shape):
    assert len(set(zip(triplets.rows, triplets.columns, strict=True))) == triplets.values.size
    matrix = np.zeros(shape)
    matrix[triplets.rows, triplets.columns] = triplets.values
    return matrix


def dense_hessian(hessian, n):
    triangle = dense(hessian.triangle, (n, n))
    matrix = triangle + triangle.T - np.diag(np.diag(triangle))
    if hessian.outer is not None:
        outer = dense(hessian.outer, (hessian.weights.size, n))
        matrix += outer.T @ (hessian.weights[:, None] * outer)
    return matrix


def hessian_times(hessian, v):
    rows, columns, values = hessian.triangle
    lower = coo_array((values, (rows, columns)), shape=(v.size, v.size)).tocsr()
    product = lower @ v + lower.T @ v - lower.diagonal() * v
    if hessian.outer is not None:
        rows, columns, values = hessian.outer
        outer = coo_array((values, (rows, columns)), shape=(hessian.weights.size, v.size))
        product += outer.T @ (hessian.weights * (outer @ v))
    return product
