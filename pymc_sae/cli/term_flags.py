"""From the text of --term to a term, without evaluating it."""

import ast
import inspect
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

from pymc_sae import terms
from pymc_sae._runtime.present.python_text import call as python_call
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.neighbours.sources import ShapesArguments
from pymc_sae.errors import DataError
from pymc_sae.formulas.expressions import Expression

_TRUTH_VALUES = {"true": True, "false": False}


class _Call(NamedTuple):
    """A term as it was written."""

    term_class: Any
    arguments: list[str]
    keywords: dict[str, Any]

    @property
    def takes_shapes(self) -> bool:
        """Whether it needs outlines, and names no file of them."""
        has_file = bool(self.arguments) or "shapes" in self.keywords
        return "shapes" in inspect.signature(self.term_class).parameters and not has_file


def _parsed(text: str) -> _Call:
    expression = Expression.parse(text if "(" in text else f"{text}()")
    call: Any = expression.tree

    def column(node: Any) -> str:
        if isinstance(node, ast.Constant):
            return str(node.value)
        return expression.dotted_name(node)

    class_names = {name.lower(): name for name in terms.__all__}
    term_class = getattr(terms, class_names[call.func.id.lower()])
    keywords: dict[str, Any] = {keyword.arg: column(keyword.value) for keyword in call.keywords}
    for name, parameter in inspect.signature(term_class).parameters.items():
        if name in keywords and parameter.annotation is bool:
            keywords[name] = _TRUTH_VALUES[keywords[name].lower()]
    return _Call(term_class, [column(node) for node in call.args], keywords)


def _unreadable(text: str) -> DataError:
    known = listing(terms.__all__, 20, quote=False)
    return DataError(
        f"Cannot read --term {quoted(text)}. Write one of {known}, with any columns in brackets, "
        "as in 'Smooth(age)'."
    )


def _call(text: str) -> _Call:
    try:
        return _parsed(text)
    except (SyntaxError, ValueError, LookupError, TypeError, AttributeError):
        raise _unreadable(text) from None


def _term(text: str, options: Namespace) -> Any:
    call = _call(text)
    keywords = call.keywords
    if call.takes_shapes:
        if options.shapes is None:
            raise DataError(f"--term {text} needs --shapes: outlines, or a table of pairs.")
        on, layer = options.shapes_on, options.shapes_layer
        keywords = {**keywords, "shapes": ShapesArguments(options.shapes, on, layer, "shapes_")}
    try:
        return call.term_class(*call.arguments, **keywords)
    except TypeError:  # it takes other arguments
        raise _unreadable(text) from None


def with_its_file(text: str, renamed: Callable[[str], str]) -> str:
    """Rewrite a term with another path for its file of outlines or pairs, if it names one."""
    call = _call(text)
    if "shapes" not in inspect.signature(call.term_class).parameters or call.takes_shapes:
        return text
    keywords = dict(call.keywords)
    path, *others = call.arguments or [keywords.pop("shapes")]
    return python_call(call.term_class.__name__, renamed(path), *others, **keywords)


def terms_take_shapes(options: Namespace) -> bool:
    """Tell whether any term uses --shapes."""
    return any(_call(text).takes_shapes for text in vars(options).get("term") or ())


def named_terms(options: Namespace) -> list[Any]:
    """Return the terms that the flags name."""
    return [_term(text, options) for text in options.term or ()]
