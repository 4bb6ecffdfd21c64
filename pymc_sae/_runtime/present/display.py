"""Results that speak in words, in the terminal and in Jupyter."""

from abc import ABC, abstractmethod
from html import escape

from pymc_sae._runtime.present.text import bullets


class Worded(ABC):
    """A result that is shown as a heading and a list of points."""

    @abstractmethod
    def _words(self) -> tuple[str, list[str]]: ...

    @property
    def verdict(self) -> str:
        """The result in words."""
        heading, points = self._words()
        return " ".join([heading, *points])

    def __repr__(self) -> str:
        return bullets(*self._words())

    def _repr_html_(self) -> str:
        heading, points = self._words()
        items = "".join(f"<li>{escape(point)}</li>" for point in points)
        return literal_html(f"<p><strong>{escape(heading)}</strong></p><ul>{items}</ul>")


def words_of(result: Worded) -> tuple[str, list[str]]:
    """Return a result's heading and points, to lay them out in another way."""
    return result._words()  # noqa: SLF001


def literal_html(body: str) -> str:
    """Wrap HTML so that Jupyter does not typeset what stands between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
