"""The left side of a formula: a column and its transform."""

import ast
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.formulas.expressions import Expression


@dataclass(frozen=True)
class Response:
    """Every supported transform is ``offset + factor * (y + shift) ** power``, or a log."""

    column: str
    kind: str = "identity"  # identity, log, sqrt or boxcox
    shift: float = 0.0
    power: float = 1.0
    chosen: bool = field(default=False, compare=False)  # from the data, for boxcox(y)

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
            log_slope = (self.power - 1) * np.log(raw + self.shift)
        return log_slope + np.log(0.5) if self.kind == "sqrt" else log_slope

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
    raise ValueError


def parse_response(text: str) -> Response:
    """Read the left side of a formula, without evaluating it."""
    try:
        return _parse(text)
    except (SyntaxError, ValueError, TypeError):
        raise DataError(
            f"The left side of the formula, {quoted(text.strip())}, must be one of y, log(y), "
            "log(y + c), sqrt(y), boxcox(y) or boxcox(y, lam), where c and lam are written as "
            "numbers. Put a column name that has spaces in backticks."
        ) from None
