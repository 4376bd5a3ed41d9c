"""A parameter expression as postfix code, on every Qiskit."""

import contextlib
import enum
import itertools
from typing import Any, TypeAlias

from qiskit.circuit import Parameter, ParameterExpression

from additive_core.errors import UnsupportedError
from qiskit_additive.plugin.versions import VERSION


class Op(enum.IntEnum):
    """Numbered as in the QPY format. Those with an R take their operands in reverse."""

    ADD, SUB, MUL, DIV, POW = range(5)
    SIN, COS, TAN, ASIN, ACOS, EXP, LOG, SIGN = range(5, 13)
    GRAD, CONJ, SUBSTITUTE, ABS, ATAN = range(13, 18)
    RSUB, RDIV, RPOW = range(18, 21)


Token: TypeAlias = Op | Parameter | complex

_OPS = tuple(Op)
_BINARY = {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.POW, Op.RSUB, Op.RDIV, Op.RPOW}


def postfix(operand: Any) -> list[Token]:
    """Each operation follows its operands. `GRAD` and `SUBSTITUTE` are gone."""
    if isinstance(operand, Parameter) or not isinstance(operand, ParameterExpression):
        return [operand]
    code = _replayed(operand)
    if code:
        return code
    # Before Qiskit 2.4, a number or a lone symbol leaves no record.
    with contextlib.suppress(TypeError):
        return [operand.numeric(strict=False) if VERSION >= (2, 2) else operand.numeric()]
    for symbol in operand.parameters:
        if operand == symbol:
            return [symbol]
    raise UnsupportedError(
        f"This Qiskit keeps no record of how the angle {operand} is computed, so its rounding has "
        "no bound. Simplify the expression, bind it, or upgrade to Qiskit 2.6."
    )


def _replayed(expression: ParameterExpression) -> list[Token]:
    """Empty if the replay, Qiskit's only view of an expression's structure, has a gap.

    From 2.2 to 2.5, it may hold a constant both folded and spelt out, which counts as one too.
    """
    stack: list[list[Token]] = []
    for step in expression._qpy_replay:
        op = _OPS[int(step.op)]
        if op is Op.SUBSTITUTE:  # Before Qiskit 2.2, binding is one more step.
            stack = [[new for old in c for new in postfix(_bound(old, step.binds))] for c in stack]
            continue
        operands = [step.rhs, step.lhs] if op in _BINARY else [step.lhs]
        if op is Op.GRAD or sum(operand is None for operand in operands) > len(stack):
            return []
        *right, code = [stack.pop() if x is None else postfix(x) for x in operands]
        code += (*itertools.chain(*right), op)
        stack.append(code)
    return stack[0] if len(stack) == 1 else []


def _bound(token: Token, values: dict[Parameter, Any]) -> Any:
    return values.get(token, token) if isinstance(token, Parameter) else token
