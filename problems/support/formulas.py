"""Formulas as text, parsed through a whitelist and differentiated symbolically.

Python's parser only supplies the syntax tree. Nothing in the text is ever executed.
"""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ..tensors import Array
from .errors import InputError, unknown_name

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_POWER = 1000
MAX_DERIVATIVE_SIZE = 100_000

COORDINATES = sympy.symbols("x y z", real=True)
NORMALS = sympy.symbols("nx ny nz", real=True)

_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(sympy, name) for name in "sin cos tan exp log sqrt sinh cosh tanh".split()},
    **{name: getattr(sympy, name) for name in "asin acos atan atan2 sign".split()},
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "step": sympy.Heaviside,
}
_TWO_ARGUMENTS = {"atan2", "min", "max"}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


@dataclass(frozen=True)
class _Parsed:
    value: Any
    power: float = 1.0
    """The product of nested exponents."""
    sizes: tuple[int, int, int] = (1, 1, 1)
    """Bounds on the sizes of the expression and of its first two derivatives."""


def parse(text: str, dim: int, *, normals: bool = False) -> Any:
    """A sympy expression in ``x, y[, z]`` (or ``x1, x2[, x3]``), and ``nx, ...`` on request."""
    names: dict[str, Any] = {"pi": sympy.Float(math.pi, 17), "e": sympy.Float(math.e, 17)}
    for axis in range(dim):
        names["xyz"[axis]] = names[f"x{axis + 1}"] = COORDINATES[axis]
        if normals:
            names["n" + "xyz"[axis]] = names[f"n{axis + 1}"] = NORMALS[axis]
    shown = text if len(text) <= 60 else text[:57] + "..."
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is longer than {MAX_LENGTH} characters")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
        expression = _convert(tree.body, names, 0).value
        if expression.has(sympy.zoo, sympy.nan):
            raise InputError("it divides by zero")
        return expression
    except InputError as error:
        raise InputError(f"formula '{shown}': {error}") from None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"formula '{shown}' is not valid arithmetic: check the brackets, and write 2*x for 2x"
        ) from None
    except (OverflowError, ZeroDivisionError, TypeError):
        raise InputError(f"formula '{shown}': a constant in it is not a finite number") from None


def _convert(node: ast.expr, names: dict[str, Any], depth: int) -> _Parsed:
    if depth > MAX_DEPTH:
        raise InputError(f"it nests more than {MAX_DEPTH} operations")
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return _checked(_Parsed(sympy.Float(float(number), 17)))
        case ast.Name(id=name):
            if name not in names:
                raise unknown_name("symbol", name, names)
            return _Parsed(names[name])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            inner = _convert(operand, names, depth + 1)
            value = -inner.value if isinstance(sign, ast.USub) else inner.value
            return _Parsed(value, inner.power, inner.sizes)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            operands = [_convert(side, names, depth + 1) for side in (left, right)]
            return _apply(_OPERATORS[type(op)], operands)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _FUNCTIONS:
                raise unknown_name("function", name, _FUNCTIONS)
            expected = 2 if name in _TWO_ARGUMENTS else 1
            if len(arguments) != expected:
                raise InputError(f"{name} takes {expected} argument(s)")
            return _apply(_FUNCTIONS[name], [_convert(a, names, depth + 1) for a in arguments])
    raise InputError("only numbers, coordinates, + - * / ^ and named functions are allowed")


def _apply(function: Any, operands: list[_Parsed]) -> _Parsed:
    values = [operand.value for operand in operands]
    power = max(operand.power for operand in operands)
    if function is operator.pow and values[1].is_number and not values[0].is_number:
        exponent = float(values[1])
        power *= max(abs(exponent), 1.0)
        # Whole exponents stay whole, so that negative bases and derivatives at zero work.
        values[1] = sympy.Integer(int(exponent)) if exponent.is_integer() else values[1]
    size, first, second = (sum(operand.sizes[i] for operand in operands) for i in range(3))
    if function in (operator.add, operator.sub):
        sizes = (size + 1, first + 1, second + 1)
    else:
        sizes = (size + 1, size + first, size + 3 * first + second)
    if power > MAX_POWER or sizes[2] > MAX_DERIVATIVE_SIZE:
        raise InputError("it is too large to differentiate: lower its powers or its nesting")
    return _checked(_Parsed(function(*values), power, sizes))


def _checked(parsed: _Parsed) -> _Parsed:
    """Round constants to doubles at once, so that a tower like 9^9^9^9 stops at its first step."""
    if not parsed.value.is_number:
        return parsed
    number = float(parsed.value)
    if not math.isfinite(number):
        raise OverflowError
    return _Parsed(sympy.Float(number, 17))


def gradient(expression: Any, dim: int) -> list[Any]:
    return [sympy.diff(expression, coordinate) for coordinate in COORDINATES[:dim]]


def compiled(expressions: Sequence[Any], dim: int) -> Callable[..., Array]:
    """A function of ``points`` (and ``normals``, if used) that gives ``(points, expressions)``."""
    if any(expression.has(sympy.DiracDelta, sympy.Derivative) for expression in expressions):
        raise InputError(
            "the source cannot be derived across a jump or kink: give sources and boundary data "
            "in place of potentials"
        )
    symbols = [*COORDINATES[:dim], *NORMALS[:dim]]
    function = sympy.lambdify(symbols, list(expressions), modules="numpy", cse=True)

    def evaluate(points: Array, normals: Array | None = None) -> Array:
        with np.errstate(all="ignore"):  # steep sigmoids overflow harmlessly in their tails
            columns = function(*points.T, *(points * 0 if normals is None else normals).T)
        return np.stack([np.broadcast_to(c, len(points)) for c in columns], axis=1).astype(float)

    return evaluate
