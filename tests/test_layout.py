"""Rules of the source tree that no linter checks."""

import ast
from collections import Counter
from pathlib import Path

import ucn_torch


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in Path(ucn_torch.__file__).parent.rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert "Problem" in names
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
