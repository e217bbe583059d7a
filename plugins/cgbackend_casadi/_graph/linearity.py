"""Which constraints are affine in x.

CasADi goes by second derivatives, which do not show a jump: to it, x + floor(x) is linear.
"""

import casadi
import numpy as np

from cgbackend.backend import Mask
from cgbackend_casadi._graph.buffers import Expression
from cgbackend_casadi._graph.survey import with_callees

_JUMP_NAMES = "LT LE EQ NE NOT AND OR FLOOR CEIL SIGN COPYSIGN FMOD REMAINDER FIND LOW BSPLINE"
_JUMPS = {getattr(casadi, f"OP_{name}") for name in _JUMP_NAMES.split()}


def affine_rows(x: Expression, p: Expression, g: Expression) -> Mask:
    """Mark the entries of g that are surely affine in x."""
    affine = ~np.array(casadi.which_depends(g, x, 2, True), dtype=bool)
    rows = np.flatnonzero(affine)
    if not rows.size or (isinstance(g, casadi.SX) and g.is_smooth()):
        return affine
    g = g[rows.tolist()]
    function = casadi.Function("rows", [x, p], [g])
    if _may_jump(function):
        jumping = _jumping(function) if isinstance(g, casadi.SX) else _jumping_nodes(function, g)
        affine[rows[jumping]] = False
    return affine


def _may_jump(function: casadi.Function) -> bool:
    for part in with_callees(function):
        if part.is_a("SXFunction"):
            if not part.instructions_sx().is_smooth():
                return True
        elif part.is_a("MXFunction"):
            if not _JUMPS.isdisjoint(map(part.instruction_id, range(part.n_instructions()))):
                return True
        elif not part.is_a("Map", True):
            return True
    return False


def _jumping_nodes(function: casadi.Function, g: casadi.MX) -> Mask:
    """Find the rows that an MX node reaches which may jump as x moves, without expanding them."""
    known: dict[int, bool] = {}
    moves: dict[int, bool] = {}
    suspects = []
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        if code == casadi.OP_OUTPUT:
            continue
        targets = function.instruction_output(k)
        moving = sources[0] == 0 if code == casadi.OP_INPUT else any(map(moves.get, sources))
        moves.update(dict.fromkeys(targets, moving))
        if moving and code in _JUMPS:
            suspects.append(function.instruction_MX(k))
        elif moving and code == casadi.OP_CALL:
            call = function.instruction_MX(k)
            if hash(callee := call.which_function()) not in known:
                known[hash(callee)] = _may_jump(callee)
            if known[hash(callee)]:
                suspects += [call.get_output(i) for i, used in enumerate(targets) if used >= 0]
    if not suspects:
        return np.zeros(g.nnz(), bool)
    symbols = [casadi.MX.sym("jump", node.sparsity()) for node in suspects]
    marked = casadi.graph_substitute([g, *suspects], suspects, symbols)[0]
    return np.array(casadi.which_depends(marked, casadi.veccat(*symbols), 1, True), dtype=bool)


def _jumping(function: casadi.Function) -> Mask:
    """Follow an SX function's instructions, to find the outputs that jump as x moves."""
    fixed, moves, jumps = range(3)
    registers: dict[int, int] = {}
    result = np.zeros(function.nnz_out(0), dtype=bool)
    for k in range(function.n_instructions()):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        targets = function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            result[targets[1]] = registers[sources[0]] == jumps
            continue
        if code == casadi.OP_INPUT:
            state = moves if sources[0] == 0 else fixed
        else:
            state = max((registers[source] for source in sources), default=fixed)
            if state == moves and (code in _JUMPS or code == casadi.OP_CALL):
                state = jumps
        registers.update(dict.fromkeys(targets, state))
    return result
