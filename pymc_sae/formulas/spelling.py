"""The right side as formulaic must be given it, and what to say to one who writes R."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic.parser.algos import tokenize

from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.formulas.expressions import QUOTED
from pymc_sae.formulas.sizes import check_expression

_STAND_IN = re.compile(r"_sae_column_(\d+)_")
# formulaic takes a column of such a name for the intercept, or for all columns, even in backticks.
_RESERVED = {"1": "_sae_one_", ".": "_sae_dot_"}
_POWER = re.compile(r"\^(?=\s*[-(]*\s*[\d.])")
_CALL = r"(?<![\w.])(?:{})\s*\("
_FROM_R = {
    _CALL.format(r"(?:as\.)?(?:factor|ordered|character)"): "C(x)",
    _CALL.format("relevel"): "C(x, Treatment('reference'))",
    _CALL.format("ns"): "cr(x, df=3)",
    _CALL.format("s|te"): "cr(x, df=4), or pass terms=[sae.terms.Smooth('x')] to fit",
    _CALL.format("ifelse"): "np.where(x > 0, x, 0)",
    _CALL.format("pmin|pmax"): "np.minimum(x, 10) or np.maximum(x, 0)",
    _CALL.format("cut"): "C(np.digitize(x, [18, 65]))",
    _CALL.format("interaction"): "C(a):C(b)",
    _CALL.format(r"as\.(?:numeric|integer|double)"): "x alone, since text is converted",
    _CALL.format("offset"): "x as a covariate, or subtract it from the response in the table",
    r"%in%": "I(x.isin([1, 2])) for membership, or a:b for nesting",
    r"\w+::": "the function without its package",
    r"(?<![=!<>])=\s*(?:TRUE|FALSE|T|F)\s*[,)]": "True or False",
    r"(?<![\w.])log\([^(),]*,[^()]*\)": "log2(x), log10(x) or I(log(x) / log(3))",
    r"(?<![\w.])C\([^(),]*,\s*(?:sum|helmert|poly|treatment)\s*\)": "C(x, Sum), with a capital",
}


@dataclass(frozen=True)
class Spelling:
    """A right side in which functions get plain names for the columns that were in backticks.

    formulaic makes such names itself, but gives ``x 2`` and ``x-2`` the same one.
    """

    text: str
    columns: dict[str, str]  # by stand-in

    @classmethod
    def of(cls, written: str) -> "Spelling":
        """Check the text for R's spellings, and rewrite its functions' arguments."""
        names: list[str] = []

        def stand_in(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            if match[1] not in names:
                names.append(match[1])
            return f"_sae_column_{names.index(match[1])}_"

        masked = QUOTED.sub(stand_in, written)
        columns = {f"_sae_column_{number}_": name for number, name in enumerate(names)}
        spelling = cls(masked, columns)
        _refuse_r_functions(QUOTED.sub("''", masked))
        tokens = list(tokenize(masked))
        term = next(_lost_powers(tokens), None)
        if term:
            base = spelling.as_written(term)
            raise DataError(
                f"In a formula, a power or a product of {quoted(base)} with itself is only that "
                f"term again. For its square write I({base}**2), or poly({base}, 2) for both."
            )
        reserved = {_RESERVED[name]: name for name in names if name in _RESERVED}
        return cls("".join(spelling._pieces(tokens)), columns | reserved)

    def _pieces(self, tokens: Sequence[Any]) -> Iterator[str]:
        """Yield the text for formulaic, alternately outside and inside Python expressions."""
        position = 0
        for token in tokens:
            if token.kind.value == "python":
                start = self.text.index(token.token, max(position, token.source_start))
                yield self._outside_functions(self.text[position:start])
                code = _with_python_powers(token.token)
                check_expression(code, self.as_written(token.token))
                yield code
                position = start + len(token.token)
        yield self._outside_functions(self.text[position:])

    def _outside_functions(self, text: str) -> str:
        def spelt(match: re.Match[str]) -> str:
            name = self.columns.get(match[0], match[0])
            return _RESERVED.get(name, f"`{name}`")

        return _STAND_IN.sub(spelt, text)

    def column(self, factor: str) -> str:
        """Return the column that a plain factor of the formula reads."""
        return self.columns.get(factor, factor)

    def as_written(self, text: str) -> str:
        """Put the columns' names back, in backticks inside a function."""
        for name, stand_in in _RESERVED.items():
            text = text.replace(stand_in, name)
        return _STAND_IN.sub(lambda match: f"`{self.columns.get(match[0], match[0])}`", text)


def _refuse_r_functions(text: str) -> None:
    for pattern, advice in _FROM_R.items():
        match = re.search(pattern, text)
        if match:
            r_spelling = quoted(match[0].strip("=(, "))
            raise DataError(f"The formula has {r_spelling}, as R would. Here, write {advice}.")


def _with_python_powers(code: str) -> str:
    """Read ``^`` as R does, except between two comparisons, where it is Python's exclusive or."""
    pieces = re.split(r"""('[^']*'|"[^"]*")""", code)
    outside_strings = pieces[::2]
    has_comparison = re.search(r"[<>]|[=!]=|isin", "".join(outside_strings))
    if has_comparison:
        pieces[::2] = [_POWER.sub("**", piece) for piece in outside_strings]
    else:
        pieces[::2] = [piece.replace("^", "**") for piece in outside_strings]
    return "".join(pieces)


def _operand_start(texts: Sequence[str], end: int) -> int:
    """Return where the token or bracketed group that ends just before ``end`` begins."""
    start = end - 1
    while start > 0 and texts[start:end].count(")") > texts[start:end].count("("):
        start -= 1
    return start


def _lost_powers(tokens: Sequence[Any]) -> Iterator[str]:
    """Yield each lone term that is crossed with itself, which a formula reduces to the term."""
    texts = [token.token for token in tokens]
    is_term = [token.kind.value in ("name", "python") for token in tokens]
    for position in range(1, len(texts) - 1):
        left, symbol, right = texts[position - 1 : position + 2]
        if symbol in ("*", ":") and is_term[position - 1] and left == right:
            yield left
        elif symbol in ("**", "^"):
            base = range(_operand_start(texts, position), position)
            terms = {texts[index] for index in base if is_term[index]}
            if len(terms) == 1:
                yield terms.pop()
