"""Finding the columns and functions in a formula's Python expressions."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from pymc_sae.formulas.functions import CONTRASTS

QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")


class Role(Enum):
    """What a name in an expression stands for."""

    FUNCTION = auto()
    COLUMN = auto()
    DOTTED_COLUMN = auto()  # such as a.b, which Python would take for an attribute


@dataclass(frozen=True)
class Expression:
    """A parsed expression, with stand-ins for the names that were in backticks."""

    tree: ast.expr
    backticked: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Parse, or raise `SyntaxError`."""
        backticked: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            name = f"_backticked_{len(backticked)}"
            backticked[name] = match[1]
            return name

        code = QUOTED.sub(stand_in, text).strip()
        return cls(ast.parse(code, mode="eval").body, backticked)

    def dotted_name(self, node: ast.expr) -> str:
        """Read ``a``, ``a.b`` or ``Q("a")`` as a name, or raise `ValueError`."""
        match node:
            case ast.Name(name):
                return self.backticked.get(name, name)
            case ast.Attribute(value, attribute):
                return f"{self.dotted_name(value)}.{attribute}"
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return name
        raise ValueError

    def names(self, node: ast.AST | None = None) -> Iterator[tuple[str, Role]]:
        """Yield each name with its role."""
        node = node or self.tree
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                yield name, Role.COLUMN
            case ast.Attribute(ast.Name("np" | "contr")):
                pass
            case ast.Call(ast.Name("C"), [column, *arguments], keywords):
                yield "C", Role.FUNCTION
                yield from self.names(column)
                for option in [*arguments, *(keyword.value for keyword in keywords)]:
                    if not (isinstance(option, ast.Name) and option.id in CONTRASTS):
                        yield from self.names(option)
            case ast.Call(function, arguments, keywords):
                if isinstance(function, ast.Name):
                    yield function.id, Role.FUNCTION
                elif isinstance(function, ast.Attribute):
                    yield from self.names(function.value)  # a method, such as x.clip(0, 1)
                for argument in [*arguments, *keywords]:
                    yield from self.names(argument)
            case ast.Attribute(ast.Name(root), attribute):
                yield f"{root}.{attribute}", Role.DOTTED_COLUMN
            case ast.Name("np" | "contr"):
                pass
            case ast.Name():
                yield self.dotted_name(node), Role.COLUMN
            case _:
                for child in ast.iter_child_nodes(node):
                    yield from self.names(child)

    def classifies(self) -> bool:
        """Tell whether the expression sorts rows into classes, and so computes with no value."""
        match self.tree:
            case ast.Call(ast.Name("C")):
                return True
        return any(
            isinstance(node, ast.Compare) or getattr(node, "attr", "") == "isin"
            for node in ast.walk(self.tree)
        )

    def declared_category(self) -> str | None:
        """Return ``x`` if the expression is ``C(x, ...)``."""
        match self.tree:
            case ast.Call(ast.Name("C"), [ast.Name() as column, *_]):
                return self.dotted_name(column)
        return None
