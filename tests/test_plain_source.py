"""The source keeps to the field's words, and to one thing for each name."""

import ast
import re
from collections import Counter

from tests.support import ROOT

DIALECT = re.compile(r"(^|_)(own|pulls?|doubts?|blur|worths?|coins?|tempered)(_|$)", re.IGNORECASE)
TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "pymc_sae").rglob("*.py")
    if "gibbs/paper" not in path.as_posix()  # the reference, which stays as it is
}


def test_no_name_is_in_a_private_dialect():
    found = [
        (path, name)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        for name in (getattr(node, field, None) for field in ("id", "arg", "name"))
        if isinstance(name, str) and DIALECT.search(name)
    ]
    assert found == []


def test_no_two_classes_share_a_name():
    classes = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in classes.items() if count > 1] == []
