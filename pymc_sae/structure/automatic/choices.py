"""What was chosen for the user, and why."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.display import Worded


class Choice(NamedTuple):
    """One decision."""

    topic: str
    chosen: str
    reason: str
    measure: str = ""  # what the figure is
    figure: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Choices(Worded):
    """What was chosen in making a model. It prints each choice with its reason."""

    _made: tuple[Choice, ...]

    @property
    def table(self) -> pd.DataFrame:
        """One row a choice: what was ``chosen``, the ``reason``, and a ``measure``'s ``figure``."""
        return pd.DataFrame(self._made, columns=Choice._fields).set_index("topic")

    def _words(self) -> tuple[str, list[str]]:
        if not self._made:
            return 'Nothing was chosen: the model is as you gave it. Try model="auto".', []
        points = [
            f"{choice.topic.capitalize()}: {choice.chosen}. {choice.reason}"
            for choice in self._made
        ]
        return "These choices were made from the data.", points
