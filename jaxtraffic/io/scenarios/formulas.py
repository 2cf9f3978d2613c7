"""Formulas of listed names and functions, which are read from their syntax tree and never run as code."""

import ast
import functools
import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtraffic.errors import InputError, suggestion

# These limits keep a formula within what Python's parser and its stack can take.
MAX_LENGTH = 10_000
MAX_DEPTH = 200
_TOO_DEEP = f"the formula nests more than {MAX_DEPTH} operations or brackets. Name its parts under [fields]."

# Each is the function of that name in NumPy and JAX, with its number of arguments.
FUNCTIONS = {
    **dict.fromkeys(
        ["abs", "sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10", "floor", "ceil", "sign"], 1
    ),
    **dict.fromkeys(["sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["arctan2", "hypot", "minimum", "maximum", "power"], 2),
    **dict.fromkeys(["clip", "where"], 3),
}
CONSTANTS = {"pi": math.pi, "e": math.e}

_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
# These give 1 for true and 0 for false.
_TESTS: dict[type, str] = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.And: "logical_and",
    ast.BitAnd: "logical_and",
    ast.Or: "logical_or",
    ast.BitOr: "logical_or",
    ast.Not: "logical_not",
}
_OPERATORS = _ARITHMETIC | _TESTS
# A whole exponent up to this is multiplied out, which is many times faster than a general power.
_LARGEST_WHOLE_EXPONENT = 64


@dataclass(frozen=True)
class _Call:
    """A function of NumPy, by its name, applied to other terms."""

    function: str
    arguments: tuple["_Term", ...]


_Term = float | str | _Call


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Two that say the same are equal, so JAX reuses what it compiled for the first."""

    term: _Term
    names: frozenset[str] = field(compare=False)

    @classmethod
    def parse(cls, text: str | float, names: Collection[str]) -> "Formula":
        """Read a formula that may use these names, or raise an `InputError`."""
        if not isinstance(text, str):
            return cls(float(text), frozenset())
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula is longer than {MAX_LENGTH:,} characters. Name its parts under [fields].")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.split()), mode="eval")
        except (RecursionError, MemoryError):
            raise InputError(_TOO_DEEP) from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise InputError(_TOO_DEEP) from None
            raise InputError(
                f"cannot read the formula {text[:80]!r}. Check its brackets, and write every product with *."
            ) from None
        reader = _Reader(names)
        return cls(reader.term(tree.body, depth=0), frozenset(reader.used))

    def with_constant(self, name: str, value: float) -> "Formula":
        """Return the formula with a number in place of a name."""

        def replaced(term: _Term) -> _Term:
            if isinstance(term, _Call):
                return _Call(term.function, tuple(map(replaced, term.arguments)))
            return value if term == name else term

        return Formula(replaced(self.term), self.names - {name})

    def evaluate(self, library: ModuleType, values: Mapping[str, Any]) -> Any:
        """Return the formula's value, computed by `numpy` or by `jax.numpy`."""

        def value(term: _Term) -> Any:
            if not isinstance(term, _Call):
                return values[term] if isinstance(term, str) else term
            arguments = [value(argument) for argument in term.arguments]
            if term.function == "power" and isinstance(exponent := term.arguments[1], float):
                if exponent == 0.5:
                    return library.sqrt(arguments[0])
                if exponent.is_integer() and abs(exponent) <= _LARGEST_WHOLE_EXPONENT:
                    arguments[1] = int(exponent)
            result = getattr(library, term.function)(*arguments)
            return library.where(result, 1.0, 0.0) if term.function in _TESTS.values() else result

        return value(self.term)


@dataclass(frozen=True)
class FormulaFunction:
    """A formula as a JAX function of one `variable` and of parameters, which are the other names in it."""

    formula: Formula
    variable: str

    def __call__(self, value: Array, parameters: Mapping[str, Array]) -> Array:
        return self.formula.evaluate(jnp, {**parameters, self.variable: value})


class _Reader:
    """Translates those nodes of a syntax tree that are arithmetic, and refuses all others."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.used: set[str] = set()

    def term(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise InputError(_TOO_DEEP)

        def call(function: str, *operands: ast.expr) -> _Call:
            return _Call(function, tuple(self.term(operand, depth + 1) for operand in operands))

        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number) if number < 1e308 else math.inf
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("a formula has no ^. Write a power with **.")
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return call(_OPERATORS[type(operator)], left, right)
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return call(_OPERATORS[type(operator)], operand)
            case ast.BoolOp(op=operator, values=operands):
                return _join(_TESTS[type(operator)], [self.term(x, depth + len(operands)) for x in operands])
            case ast.Compare(left=left, ops=operators, comparators=rest) if all(type(x) in _TESTS for x in operators):
                sides = [self.term(side, depth + len(operators)) for side in (left, *rest)]
                if any(isinstance(side, _Call) for side in sides[1:-1]):
                    raise InputError(
                        "the middle of a chained comparison must be a name or number. Join two with `and`."
                    )
                tests = [_Call(_TESTS[type(x)], (sides[k], sides[k + 1])) for k, x in enumerate(operators)]
                return _join("logical_and", [*tests])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    raise InputError(f"unknown function {name!r} in the formula. {suggestion(name, FUNCTIONS)}")
                if len(arguments) != FUNCTIONS[name]:
                    raise InputError(
                        f"{name} is given {len(arguments)} arguments in the formula. Give it {FUNCTIONS[name]}."
                    )
                return call(name, *arguments)
        raise InputError(
            f"a formula is arithmetic, and cannot hold {_KINDS.get(type(node), 'this kind of expression')}. "
            f"Use numbers, + - * / **, comparisons, functions such as sqrt, and the names {', '.join(self.names)}."
        )

    def _name(self, name: str) -> _Term:
        if name in self.names:
            self.used.add(name)
            return name
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise InputError(f"unknown name {name!r} in the formula. {suggestion(name, [*self.names, *CONSTANTS])}")


_KINDS: dict[type, str] = {
    ast.Attribute: "an attribute (a dot after a name)",
    ast.Call: "a call of anything but a listed function by its bare name",
    ast.Constant: "text",
    ast.IfExp: "an `if`; where(test, a, b) does that",
    ast.Subscript: "an index",
    ast.Tuple: "a comma outside a function (decimals take a point)",
}


def _join(function: str, terms: list[_Term]) -> _Term:
    return functools.reduce(lambda left, right: _Call(function, (left, right)), terms)
