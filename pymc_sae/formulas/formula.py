"""Parsing a formula, and listing the columns that it needs."""

import re
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.algos import tokenize

from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.formulas.expressions import Expression, Role
from pymc_sae.formulas.functions import CUBIC_SPLINES, FUNCTIONS
from pymc_sae.formulas.response import Response, parse_estimates, parse_response
from pymc_sae.formulas.sizes import check_expansion, check_length, too_deep
from pymc_sae.formulas.spelling import Spelling

_TILDE = re.compile(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)")  # outside backticks


@dataclass(frozen=True)
class Formula:
    """A checked formula."""

    response: Response
    terms: Any
    columns_of: dict[str, list[str]]  # by factor
    declared_categories: frozenset[str]  # columns that appear only as C(x)
    quantities: frozenset[str]  # columns that are computed with, if they hold numbers
    spelling: Spelling

    @property
    def centres_splines(self) -> bool:
        """Whether a cubic spline stands beside the intercept, which its columns would repeat."""
        alone = [term.factors[0].expr for term in self.terms if len(term.factors) == 1]
        starts = tuple(f"{name}(" for name in CUBIC_SPLINES)
        return "1" in alone and any(
            expr.startswith(starts) and "constraints=" not in expr for expr in alone
        )

    @property
    def columns(self) -> list[str]:
        """The columns on the right side."""
        return list(dict.fromkeys(name for names in self.columns_of.values() for name in names))

    def term_columns(self, term: Any) -> list[str]:
        """List the columns in one term."""
        return [name for factor in term.factors for name in self.columns_of.get(factor.expr, [])]


def _parse_terms(text: str) -> tuple[Any, Spelling]:
    if "|" in text and re.search(r"\(\s*\w+\s*\|\s*[\w`]", text) and "I(" not in text:
        raise DataError(
            "Leave terms such as (1 | area) out of the formula: the area effect is always there, "
            "and area= names its column."
        )
    try:
        spelling = Spelling.of(text)
        check_expansion(spelling.text)
        terms = formulaic.Formula(spelling.text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "`.` operator" in reason:
            reason = "Name the covariates instead of writing a dot."
        raise DataError(f"Cannot read the formula's right side, {quoted(text)}. {reason}") from None
    if not isinstance(terms, SimpleFormula) or not len(terms):
        raise DataError(f"The formula's right side, {quoted(text)}, must be a sum of terms, or 1.")
    return terms, spelling


def _refuse_columns_named_as_terms(text: str) -> None:
    """Refuse a column `log(x)` beside the term log(x), of which formulaic would keep only one."""
    tokens = list(tokenize(text))
    computed = {token.token for token in tokens if token.kind.value == "python"}
    for token in tokens:
        if token.kind.value == "name" and token.token in computed:
            raise DataError(
                f"The formula has both the column and the term {quoted(token.token)}, so their "
                "coefficients would have one name. Rename the column."
            )


def _columns_in(expression: Expression) -> list[str]:
    """List an expression's columns, and refuse a function that is not known."""
    columns = []
    for name, role in expression.names():
        if role is Role.DOTTED_COLUMN:
            raise DataError(f"Inside a function, write the column {name} in backticks: `{name}`.")
        if role is Role.COLUMN:
            columns.append(name)
        elif name not in FUNCTIONS:
            raise DataError(
                f"The formula calls {quoted(name)}, which is not a known function."
                f"{suggestion(name, FUNCTIONS)} It may use {listing(FUNCTIONS, 18, quote=False)} "
                "and NumPy as np. Compute anything else as a column of the tables."
            )
    return columns


def parse_formula(text: str, *, of_areas: bool = False) -> Formula:
    """Check a formula, without evaluating any of it. One of areas may transform a rate."""
    if isinstance(text, str):
        check_length(text)
    try:
        return _parse_formula(text, of_areas)
    except (RecursionError, MemoryError):  # Python's parser raises either
        raise too_deep() from None


def _parse_formula(text: str, of_areas: bool) -> Formula:
    sides = _TILDE.split(text, maxsplit=1) if isinstance(text, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise DataError(f'The formula must be text such as "y ~ x1 + x2", not {quoted(text)}.')
    left, right = sides
    response = parse_estimates(left) if of_areas else parse_response(left)
    terms, spelling = _parse_terms(right.strip())
    _refuse_columns_named_as_terms(spelling.text)
    formula = _with_columns(response, terms, spelling)
    if response.column in formula.columns:
        raise DataError(f"The response {quoted(response.column)} is on both sides of the formula.")
    return formula


def _with_columns(response: Response, terms: Any, spelling: Spelling) -> Formula:
    """Make the formula, with the columns that each factor reads and how it uses them."""
    columns_of: dict[str, list[str]] = {}
    declared = set()  # written as C(x)
    undeclared = set()  # written in any other way
    quantities = set()
    factors = [factor for term in terms for factor in term.factors]
    for factor in factors:
        if factor.eval_method.value == "lookup":
            column = spelling.column(factor.expr)
            columns_of[factor.expr] = [column]
            undeclared.add(column)
            quantities.add(column)
        elif factor.eval_method.value == "python":
            expression = Expression.parse(spelling.as_written(factor.expr))
            columns = _columns_in(expression)
            columns_of[factor.expr] = columns
            if not expression.classifies():
                quantities.update(columns)
            category = expression.declared_category()
            if category:
                declared.add(category)
            else:
                undeclared.update(columns)
    return Formula(
        response=response,
        terms=terms,
        columns_of=columns_of,
        declared_categories=frozenset(declared - undeclared),
        quantities=frozenset(quantities),
        spelling=spelling,
    )
