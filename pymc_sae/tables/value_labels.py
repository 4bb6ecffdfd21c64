"""Value labels, as Stata and SPSS keep them. The code is the identity; the label is for display."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae.tables.labels import label_text, loose_label

KEEP_CODES = "keep_codes=True in read_table or TableFile (--keep-codes on the command line)"


def _mapped(column: pd.Series, change: Callable[[Any], Any]) -> pd.Series:
    """Apply ``change`` once to each distinct value. Missing cells become None."""
    positions, values = pd.factorize(column)
    changed = np.array([*map(change, values.tolist()), None], dtype=object)  # missing is at -1
    return pd.Series(changed[positions], index=column.index, name=column.name, dtype=object)


@dataclass(frozen=True)
class ValueLabels:
    """One column's labels, in a form that loses no code."""

    written: dict[Any, str]  # by code, as the file has them
    shown: dict[Any, str]  # for the codes in use; no two are alike
    complete: bool  # every value in use has one

    @classmethod
    def of(cls, written: Mapping[Any, str], values: Iterable[Any]) -> "ValueLabels | None":
        """Settle how a column's distinct values are shown. Return None if none has a label."""
        labels = {code: label for code, label in written.items() if label.strip()}
        texts = {value: labels.get(value) or label_text(value) for value in values}
        uses = Counter(map(loose_label, texts.values()))
        shown = {
            code: text if uses[loose_label(text)] == 1 else f"{text} ({label_text(code)})"
            for code, text in texts.items()
            if code in labels
        }
        if not shown:
            return None
        return cls(labels, shown, complete=len(shown) == len(texts))

    def show(self, codes: pd.Series) -> pd.Series:
        """Put labels in place of codes, which another table may hold as text."""
        label_of = {label_text(code): text for code, text in self.shown.items()}
        numeric_codes = {label_text(code) for code in self.shown if not isinstance(code, str)}

        def shown(value: Any) -> Any:
            text = label_text(value)
            if (
                isinstance(value, str)
                and text not in label_of
                and loose_label(text) in numeric_codes
            ):
                text = loose_label(text)
            return label_of.get(text, value)

        return _mapped(codes, shown)

    def codes(self, shown: pd.Series) -> pd.Series:
        """Put codes back in place of labels."""
        code_of = {text: code for code, text in self.shown.items()}
        return _mapped(shown, lambda value: code_of.get(label_text(value), value))
