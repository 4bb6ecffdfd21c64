"""Refusing a formula that is short to write, but would never finish being worked out."""

import ast
import math
import operator
from typing import Any

from formulaic.parser import DefaultFormulaParser

from pymc_sae._runtime.limits import (
    MAX_DESIGN_COLUMNS,
    MAX_FORMULA_CHARACTERS,
    MAX_FORMULA_DEPTH,
    MAX_FORMULA_PRODUCTS,
)
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.formulas.functions import CUBIC_SPLINES

_MOST_TERMS = 10 * MAX_DESIGN_COLUMNS  # before repeated and subtracted ones are taken out
_MAKE_COLUMNS = ("poly", "bs", *CUBIC_SPLINES)
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.LShift: lambda number, bits: number * 2.0**bits,
}


def too_deep() -> DataError:
    """Make the error for operations that are nested past the limit."""
    return DataError(
        f"The formula nests its operations too deeply, and the limit is {MAX_FORMULA_DEPTH}. Each "
        "+ inside a function counts as one. Compute the term as a column of the tables."
    )


def _too_many_terms() -> DataError:
    return DataError(
        f"The formula expands to too many terms, and the limit is {MAX_DESIGN_COLUMNS} design "
        "columns. For main effects and pairs alone, write (a + b + c)^2."
    )


def check_length(text: str) -> None:
    """Refuse a formula that is too long to read."""
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise DataError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{MAX_FORMULA_CHARACTERS:,}."
        )


def _constant(node: ast.AST, known: dict[ast.AST, float]) -> float | None:
    """Work out a number from its known parts. Floats overflow where integers would only grow."""
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(sign, operand) if operand in known:
            return -known[operand] if isinstance(sign, ast.USub) else known[operand]
        case ast.BinOp(left, operation, right) if left in known and right in known:
            try:
                return float(_ARITHMETIC[type(operation)](known[left], known[right]))
            except (KeyError, ValueError, ZeroDivisionError):  # evaluating it will say why
                return None
    return None


def _constants(nodes: list[ast.AST], code: str) -> dict[ast.AST, float]:
    known: dict[ast.AST, float] = {}
    for node in reversed(nodes):  # so that the parts come first
        try:
            number = _constant(node, known)
        except OverflowError:
            number = math.inf
        if number is None:
            continue
        if math.isinf(number):
            raise DataError(
                f"A number in the formula's term {quoted(code)} is over the limit of 1e308."
            )
        known[node] = number
    return known


def _check_columns(call: ast.Call, known: dict[ast.AST, float], code: str) -> None:
    if not (isinstance(call.func, ast.Name) and call.func.id in _MAKE_COLUMNS):
        return
    by_position = call.args[1:2]
    by_keyword = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    for argument in by_position + by_keyword:
        if known.get(argument, 0) > MAX_DESIGN_COLUMNS:
            raise DataError(
                f"The term {quoted(code)} asks for {known[argument]:,.0f} design columns, and the "
                f"limit is {MAX_DESIGN_COLUMNS}."
            )


def _nodes_by_depth(root: ast.AST) -> list[ast.AST]:
    """List an expression's nodes, outermost first, and refuse one that is too deep."""
    nodes: list[ast.AST] = []
    level = [root]
    for _ in range(MAX_FORMULA_DEPTH + 2):  # with the outer function, and the innermost name
        nodes += level
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep()
    return nodes


def check_expression(code: str, written: str) -> None:
    """Refuse a term's Python expression if it is too deep, or asks for too large a number."""
    try:
        root = ast.parse(code.strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep() from None
    except SyntaxError as error:
        if "nested" in str(error):
            raise too_deep() from None
        return  # formulaic words it better
    nodes = _nodes_by_depth(root)
    known = _constants(nodes, written)
    for node in nodes:
        if isinstance(node, ast.Call):
            _check_columns(node, known, written)


def _terms_in_a_power(terms: int, exponent: Any) -> int:
    text = getattr(exponent, "token", "")
    if not text.isdecimal():
        return terms  # formulaic refuses it
    log_products = float(text) * math.log(max(terms, 2))
    if log_products > math.log(MAX_FORMULA_PRODUCTS):
        raise DataError(
            f"The formula has a sum to the power {quoted(text)[1:-1]}, which is over the limit of "
            f"{MAX_FORMULA_PRODUCTS:,} products to multiply out. Use a lower power, or fewer terms."
        )
    return sum(math.comb(terms, order) for order in range(1, int(text) + 1))


def _most_terms(node: Any, parts: list[int]) -> int:
    """Bound the terms that an operator gives, from the number in each of its arguments."""
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        return _terms_in_a_power(parts[0], node.args[1])
    if symbol == ":":
        return math.prod(parts)
    if symbol == "*":
        return sum(parts) + math.prod(parts)
    return sum(parts)


def check_expansion(text: str) -> None:
    """Count the terms of a right side without making them, and refuse too many."""
    nodes = [DefaultFormulaParser().get_ast(text)]
    for node in nodes:  # it grows as it is read, since a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        if hasattr(node, "operator"):
            parts = [counts.get(id(argument), 1) for argument in node.args]
            counts[id(node)] = _most_terms(node, parts)
            if counts[id(node)] > _MOST_TERMS:
                raise _too_many_terms()
