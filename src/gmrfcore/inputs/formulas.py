"""Formulas of covariates. Formulaic parses and codes them, and transforms.py evaluates them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.archive import record
from .._support.extras import require
from .._support.types import Floats
from .columns import Column
from .transforms import Evaluator

_MOST_CHARACTERS, _MOST_COLUMNS = 5000, 2000


@dataclass(frozen=True)
class Written:
    """A formula as it is given, with its table. `intercept` is whether the model has one."""

    text: str
    data: Any
    intercept: bool

    def keeps_intercept(self) -> bool:
        """It is taken out by "0 +" or "- 1"."""
        return any(str(term) == "1" for term in _parse(self.text))


@record("Formula")
@dataclass(frozen=True)
class Formula:
    """A covariates.Covariate. Its coding is learned again from the columns that were fitted."""

    text: str
    intercept: bool
    keys: dict[str, str]  # by the name in the text
    fitted: dict[str, Column]  # by the same
    outputs: dict[str, str]

    @classmethod
    def fit(cls, written: Written, read: Callable[[str], tuple[str, Column]]) -> "Formula":
        """`read` gives a column by name, with its key."""
        found: dict[str, tuple[str, Column]] = {}

        def column(name: str) -> Column:
            found[name] = found.get(name) or read(name)
            return found[name][1]

        _, spec = _design(written.text, written.intercept, column, {})
        names = {term: spec.column_names[own] for term, own in spec.term_slices.items()}
        outputs = {name: str(term) for term, own in names.items() for name in own}
        outputs.pop("Intercept", None)
        keys, fitted = ({name: pair[k] for name, pair in found.items()} for k in (0, 1))
        return cls(written.text, written.intercept, keys, fitted, outputs)  # type: ignore[arg-type]

    @property
    def inputs(self) -> list[str]:
        return list(self.keys.values())

    def encode(self, columns: Mapping[str, Column]) -> dict[str, Floats]:
        def column(name: str) -> Column:
            known, new = self.fitted[name], columns[self.keys[name]]
            if known.is_number:
                return Column.of_numbers(new.values.astype(float))
            return Column(known.levels, new.among(known.levels, f"Column {name!r}"))

        if not self.outputs:
            return {}
        states: dict[str, dict[str, Any]] = {}
        spec = _design(self.text, self.intercept, self.fitted.__getitem__, states)[1]
        design = _design(self.text, self.intercept, column, states, spec)[0]
        for name in self.outputs:
            for row in np.flatnonzero(~np.isfinite(design[name]))[:1]:
                raise ValueError(
                    f"In the formula {self.text!r}, {name} is {design[name][row]} in the row at "
                    f"position {row}; it must be finite."
                )
        return {name: design[name] for name in self.outputs}


def _parse(text: str) -> list[Any]:
    formulaic = require("formulaic")
    try:
        if len(text) > _MOST_CHARACTERS or text.count("*") - 2 * text.count("**") > 12:
            raise ValueError("it is too long")
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0].rstrip(".")
        raise ValueError(
            f"covariates has {text[:200]!r}, which is not a column of data, and does not parse as "
            f"a formula: {cause}."
        ) from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError(f"covariates is {text!r}. Give only the right-hand side, with no ~ or |.")
    return list(formula)


def _design(
    text: str,
    intercept: bool,
    column: Callable[[str], Column],
    states: dict[str, dict[str, Any]],
    spec: Any = None,
) -> tuple[dict[str, Floats], Any]:
    """The columns by name, and formulaic's record of their coding, which may be given."""
    formulaic, pandas, types = map(require, ("formulaic", "pandas", "formulaic.parser.types"))
    n_rows, context = 1, {}

    def values(name: str) -> Any:
        nonlocal n_rows
        own = column(name)
        n_rows = len(own.codes)
        if own.is_number:
            return own.values
        return pandas.Series(pandas.Categorical.from_codes(own.codes, own.levels.tolist()))

    def looked_up(factor: Any) -> Any:
        """Formulaic is given each factor's values, so that it evaluates nothing."""
        if factor.eval_method.value == "literal":
            return types.Factor(str(float(factor.expr)).removesuffix(".0"), eval_method="literal")
        is_name = factor.eval_method.value == "lookup"
        context[factor.expr] = (values if is_name else Evaluator(values, states))(factor.expr)
        return types.Factor(factor.expr, eval_method="lookup")

    terms = [term for term in _parse(text) if intercept or str(term) != "1"]
    try:
        terms = [types.Term(map(looked_up, term.factors)) for term in terms]
        if sum(_width(term, context) for term in terms) > _MOST_COLUMNS:
            raise ValueError(f"it has over {_MOST_COLUMNS:,} columns. Use effects for many groups")
        options = {} if spec else {"na_action": "ignore", "output": "numpy"}
        matrix = (spec or formulaic.Formula(terms)).get_model_matrix(
            pandas.DataFrame(index=range(n_rows)), context=context, **options
        )
    except (formulaic.errors.FormulaicError, ValueError, TypeError, LookupError) as error:
        raise ValueError(f"In the formula {text!r}: {str(error).rstrip('.')}.") from None
    spec = matrix.model_spec
    return dict(zip(spec.column_names, np.array(matrix, float).T, strict=True)), spec


def _width(term: Any, context: Mapping[str, Any]) -> float:
    """Roughly, the number of columns that its factors give."""
    kinds = (getattr(context.get(factor.expr), "dtype", None) for factor in term.factors)
    return float(np.prod([len(getattr(kind, "categories", [0])) for kind in kinds], dtype=float))
