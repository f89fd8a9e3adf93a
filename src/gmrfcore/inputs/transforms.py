"""Evaluate the terms of a formula from a fixed list of transforms. No text is ever run as code."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.extras import require
from . import levels, matching

_NUMPY = ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sin", "sqrt")
_FITTED = ("bs", "cc", "center", "cr", "poly", "scale", "standardize")  # they remember the data
_CONTRASTS = {"treatment": "Treatment", "sum": "Sum", "poly": "Poly", "helmert": "Helmert"}
_MOST_COLUMNS = 100  # of a spline or a polynomial
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Evaluator:
    """`column` gives a column by name. `states` has what transforms learn from the first data."""

    def __init__(self, column: Callable[[str], Any], states: dict[str, dict[str, Any]]) -> None:
        self.column, self.states = column, states

    def __call__(self, text: str) -> Any:
        quoted = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", text)
        with np.errstate(all="ignore"):
            return self._value(ast.parse(quoted, mode="eval").body)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return list(map(self._value, items))
            case ast.Name(name) if name in _CONTRASTS.values():
                return _contrast(name)
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self.column(name)
            case ast.Attribute(ast.Name("np"), "pi"):
                return np.pi
            case ast.UnaryOp(how, part) if type(how) in _OPERATORS:
                return _OPERATORS[type(how)](self._number(part))
            case ast.BinOp(left, how, right) if type(how) in _OPERATORS:
                return 1.0 * _OPERATORS[type(how)](self._number(left), self._number(right))
            case ast.Compare(left, [test], [right]) if type(test) in _OPERATORS:
                sides = (np.asarray(self._value(side)) for side in (left, right))
                return 1.0 * _OPERATORS[type(test)](*sides)
            case ast.Call(function, parts, keywords):
                return self._call(node, ast.unparse(function), parts, keywords)
        if found := _contrast(ast.unparse(node)):
            return found
        raise _not_allowed(ast.unparse(node))

    def _number(self, node: ast.expr) -> Any:
        try:
            return np.asarray(self._value(node), float)
        except ValueError as error:
            if "convert" not in str(error) and "cast" not in str(error):
                raise
            raise ValueError(f"{ast.unparse(node)} holds labels, and not numbers") from None

    def _call(
        self, node: ast.expr, name: str, parts: list[ast.expr], keywords: list[ast.keyword]
    ) -> Any:
        if name.removeprefix("np.") in _NUMPY and not keywords:
            function = getattr(np, name.removeprefix("np."))
            if len(parts) == function.nin:
                return function(*map(self._number, parts))
        is_open = all(own.arg and not own.arg.startswith("_") for own in keywords)
        if not (is_open and (name in ("I", "C", *_FITTED) or _contrast(name))):
            raise _not_allowed(ast.unparse(node))
        values = list(map(self._value, parts))
        options = {str(own.arg): self._value(own.value) for own in keywords}
        state = self.states.setdefault(ast.dump(node), {})
        if name in ("I", "C"):
            return _factor(state, *values, **options) if name == "C" else values[0]
        if name not in _FITTED:
            return _contrast(name)(*values, **options)
        sizes = [*values[1:], options.get("df"), options.get("degree")]
        if any(isinstance(size, int) and size > _MOST_COLUMNS for size in sizes):
            raise ValueError(f"{name} may have at most {_MOST_COLUMNS} columns")
        transform = require("formulaic.transforms").TRANSFORMS[name]
        return transform(self._number(parts[0]), *values[1:], _state=state, **options)


def _contrast(name: str) -> Any:
    """Formulaic's class, by its own name or by patsy's; or None."""
    for own, other in _CONTRASTS.items():
        if name in (f"contr.{own}", other):
            transforms = require("formulaic.transforms").TRANSFORMS
            return transforms[other] if name == other else getattr(transforms["contr"], own)
    return None


def _factor(state: dict[str, Any], values: Any, contrasts: Any = None, **options: Any) -> Any:
    """A level that the first data lack is refused, where formulaic would code it as the first."""
    items = np.asarray(values).tolist()
    if options.keys() - {"levels"}:
        raise ValueError("C takes a column, contrasts and levels=")
    if "levels" not in state:
        order = options.get("levels", levels.categories(values))
        state["levels"] = levels.factor(items, "C", order)[0]
    codes = matching.positions(items, state["levels"], "it")
    coded = require("pandas").Categorical.from_codes(codes, state["levels"].tolist())
    return require("formulaic.transforms").C(require("pandas").Series(coded), contrasts)


def _not_allowed(text: str) -> ValueError:
    names = "C", "I", *_NUMPY, *_FITTED
    return ValueError(
        f"{text} is not allowed. A formula is saved with its fit, so it may hold only columns, "
        f"arithmetic and {', '.join(names)}. Make anything else a column first"
    )
