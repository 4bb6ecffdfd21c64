"""Progress bars for the terminal and Jupyter."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

Advance = Callable[[float], None]

_QUIET_SECONDS = 0.5


class _NotebookBar:
    """A bar made of plain HTML, since rich needs ipywidgets to draw one in Jupyter."""

    def __init__(self, title: str, total: float) -> None:
        self._title = title
        self._total = total
        self._done = 0.0
        self._shown_at = 0.0
        self._handle: Any = None

    def _show(self, html: str) -> None:
        bundle = {"text/html": html, "text/plain": ""}
        if self._handle is None:
            display = sys.modules["IPython.display"].display
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)
        self._shown_at = time.monotonic()

    def advance(self, steps: float) -> None:
        self._done += steps
        if time.monotonic() - self._shown_at > _QUIET_SECONDS:
            share = self._done / self._total
            self._show(f'{self._title} <progress value="{share:.3f}"></progress> {share:.0%}')

    def close(self) -> None:
        if self._handle is not None:
            self._show("")


@contextmanager
def progress(title: str, total: float, show: bool) -> Iterator[Advance]:
    """Show a bar on standard error or in the notebook; yield the function that advances it."""
    console = Console(stderr=True) if show and total else None
    if console is not None and console.is_jupyter:
        notebook_bar = _NotebookBar(title, total)
        try:
            yield notebook_bar.advance
        finally:
            notebook_bar.close()
    elif console is not None and console.is_terminal:
        columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)
            yield lambda steps: bar.advance(task, steps)
    else:
        yield lambda steps: None
