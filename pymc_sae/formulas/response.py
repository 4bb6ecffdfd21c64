"""The left side of a formula: a column and its transform."""

import ast
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.formulas.expressions import Expression

_OF_RATES = ("logit", "arcsine")


@dataclass(frozen=True)
class Response:
    """A unit's transform is ``offset + factor * (y + shift) ** power``, or a log.

    A direct estimate of a rate may also be taken to its logit or its arcsine square root.
    """

    column: str
    kind: str = "identity"  # identity, log, sqrt, boxcox, logit or arcsine
    shift: float = 0.0
    power: float = 1.0
    chosen: bool = field(default=False, compare=False)  # from the data, for boxcox(y)
    ceiling: float = 1.0  # of a rate, which is 100 for a percentage

    @property
    def is_of_rates(self) -> bool:
        """Whether the transform is for values between 0 and the ceiling."""
        return self.kind in _OF_RATES

    @property
    def as_written(self) -> str:
        """The column as a formula must write it."""
        return self.column if self.column.isidentifier() else f"`{self.column}`"

    @property
    def written(self) -> str:
        """The transform as a formula would write it, to four digits."""
        inner = self.as_written
        if self.shift:
            sign = "+" if self.shift > 0 else "-"
            inner += f" {sign} {abs(self.shift):.4g}"
        if self.kind == "identity":
            return inner
        if self.kind == "boxcox":
            return f"boxcox({inner}, {self.power:g})"
        return f"{self.kind}({inner})"

    @property
    def offset(self) -> float:
        """The constant that Box-Cox adds."""
        return -self.factor if self.kind == "boxcox" else 0.0

    @property
    def factor(self) -> float:
        """The constant that Box-Cox multiplies by."""
        return 1 / self.power if self.kind == "boxcox" else 1.0

    @property
    def least(self) -> float:
        """The lower bound of the response on its original scale."""
        return -np.inf if self.kind == "identity" else -self.shift

    def forward(self, raw: Floats) -> Floats:
        """Take the response to the model's scale."""
        if self.kind == "logit":
            return special.logit(raw / self.ceiling)
        if self.kind == "arcsine":
            return np.arcsin(np.sqrt(raw / self.ceiling))
        shifted = raw + self.shift
        if self.kind == "log":
            return np.log(shifted)
        if self.kind == "boxcox":
            return np.expm1(self.power * np.log(shifted)) / self.power
        return np.sqrt(shifted) if self.kind == "sqrt" else raw

    def inverse(self, y: Floats) -> Floats:
        """Take values to the original scale; those beyond the transform's range go to its end."""
        if self.kind == "identity":
            return y
        if self.kind == "logit":
            return self.ceiling * special.expit(y)
        if self.kind == "arcsine":
            return self.ceiling * np.sin(np.clip(y, 0, np.pi / 2)) ** 2
        with np.errstate(divide="ignore", over="ignore"):
            if self.kind == "log":
                return np.exp(y) - self.shift
            powered = np.maximum((y - self.offset) / self.factor, 0)
            return powered ** (1 / self.power) - self.shift

    def log_jacobian(self, raw: Floats) -> Floats:
        """Return log |d forward / d raw|, which is infinite at sqrt(0)."""
        if self.kind == "identity":
            return np.zeros_like(raw)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.kind == "logit":
                return np.log(self.ceiling) - np.log(raw * (self.ceiling - raw))
            if self.kind == "arcsine":
                return -0.5 * np.log(4 * raw * (self.ceiling - raw))
            log_slope = (self.power - 1) * np.log(raw + self.shift)
        return log_slope + np.log(0.5) if self.kind == "sqrt" else log_slope

    def check_estimates(self, estimates: Floats, areas: pd.Index) -> None:
        """Refuse direct estimates that the transform is not defined for."""
        with np.errstate(divide="ignore", invalid="ignore"):
            outside = ~np.isfinite(self.forward(estimates))
        if not outside.any():
            return
        fault = f"0 or {self.ceiling:g}" if self.is_of_rates else "zero or negative"
        raise DataError(
            f"Cannot take the {self.kind} of {quoted(self.column)}: the estimate is {fault} in "
            f"{counted(int(outside.sum()), 'area')} ({listing(areas[outside])}). Write "
            f'{self.as_written} alone, and fit model="auto", for which such estimates are data.'
        )

    def check_domain(self, raw: Floats, rows: pd.Index) -> None:
        """Refuse values that the transform is not defined for."""
        if self.kind == "identity":
            return
        shifted = raw + self.shift
        if self.kind == "sqrt":
            outside = shifted < 0
            fault = "negative"
        else:
            outside = shifted <= 0
            fault = "zero or negative"
        if not outside.any():
            return
        power = f", {self.power:g}" if self.kind == "boxcox" else ""
        least_shift = 0.0 - raw.min()  # negating a zero would print as -0
        raise DataError(
            f"Cannot take the {self.kind} of {quoted(self.column)} in the sample: the value is "
            f"{fault} in {counted(int(outside.sum()), 'row')} ({listing(rows[outside])}). Correct "
            f"them, or write {self.kind}({self.as_written} + c{power}) with a number c above "
            f"{least_shift:g} and on the response's own scale, such as a tenth of its mean "
            f'more. Or write {self.as_written} alone, and let model="auto" choose.'
        )


def _number(node: ast.expr) -> float:
    value = ast.literal_eval(node)
    if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value):
        raise ValueError
    return float(value)


def _shifted_column(node: ast.expr, expression: Expression) -> tuple[str, float]:
    """Read ``y``, ``y + c``, ``c + y`` or ``y - c`` as a column and a shift."""
    match node:
        case ast.BinOp(ast.Constant() as constant, ast.Add(), column):
            return expression.dotted_name(column), _number(constant)
        case ast.BinOp(column, ast.Add(), constant):
            return expression.dotted_name(column), _number(constant)
        case ast.BinOp(column, ast.Sub(), constant):
            return expression.dotted_name(column), -_number(constant)
    return expression.dotted_name(node), 0.0


def _parse(text: str) -> Response:
    expression = Expression.parse(text)
    node = expression.tree
    if not isinstance(node, ast.Call):
        return Response(expression.dotted_name(node))
    function = expression.dotted_name(node.func).removeprefix("np.")
    first, *others = [*node.args, *(keyword.value for keyword in node.keywords)]
    column, shift = _shifted_column(first, expression)
    match function, [_number(other) for other in others]:
        case ("log", []) | ("boxcox", [0.0]):
            return Response(column, "log", shift, 0.0)
        case "log1p", []:
            return Response(column, "log", shift + 1, 0.0)
        case "sqrt", []:
            return Response(column, "sqrt", shift, 0.5)
        case "boxcox", [] if not shift:
            return Response(column, chosen=True)  # until `prepare` has seen the data
        case "boxcox", [power]:
            return Response(column, "boxcox", shift, power)
        case ("logit" | "arcsine", []) if not shift:
            return Response(column, function)
    raise ValueError


def _parsed_or_none(text: str) -> Response | None:
    try:
        return _parse(text)
    except (SyntaxError, ValueError, TypeError):
        return None


def _unknown_left_side(text: str, transforms: str) -> DataError:
    return DataError(
        f"The left side of the formula, {quoted(text.strip())}, must be one of y, log(y), "
        f"log(y + c), sqrt(y), {transforms} or boxcox(y, lam), where c and lam are written as "
        "numbers. Put a column name that has spaces in backticks."
    )


def parse_response(text: str) -> Response:
    """Read the left side of a formula for units, without evaluating it."""
    response = _parsed_or_none(text)
    if response is None or response.is_of_rates:
        raise _unknown_left_side(text, "boxcox(y)")
    return response


def parse_estimates(text: str) -> Response:
    """Read the left side of a formula for direct estimates."""
    response = _parsed_or_none(text)
    if response is None or response.chosen:
        raise _unknown_left_side(text, "logit(y), arcsine(y)")
    return response
