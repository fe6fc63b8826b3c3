"""Rules of the source tree that no linter checks."""

import ast
import pickle
from collections import Counter
from pathlib import Path

import ucn_torch


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in Path(ucn_torch.__file__).parent.rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert "Problem" in names
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_a_pickle_finds_the_memory_limit_in_its_former_module():
    assert pickle.loads(b"cucn_torch.memory\nset_memory_limit\n.") is ucn_torch.set_memory_limit
