"""PyTorch's private names are used in one module, and the package works without them."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ucn_torch

PACKAGE = Path(ucn_torch.__file__).parent
WITHOUT_PRIVATE_NAMES = """
import sys, torch

# PyTorch needs these itself while operators are defined, so only the package is denied them.
def is_denied():
    frame = sys._getframe(2)
    while frame.f_globals["__name__"].startswith(("pkgutil", "importlib")):
        frame = frame.f_back
    return frame.f_globals["__name__"].startswith("ucn_torch")

class Denying(type(sys)):
    def __getattribute__(self, name):
        hidden = super().__getattribute__("__name__").startswith("torch.utils._") or name[0] == "_"
        if hidden and name != "_C" and not name.startswith("__") and is_denied():
            raise AttributeError(name)
        return super().__getattribute__(name)

for name in ("_C", "autograd", "compiler", "utils._pytree", "utils._python_dispatch"):
    sys.modules[f"torch.{name}"].__class__ = Denying

from ucn_torch import *
from ucn_torch._support import torch_internals

channels = torch.tensor([[[1, 1j]]], requires_grad=True)
problem = Problem(channels, power=1.5, noise=1.0)
for layer in MaxMinPrecoder(), SymplecticPrecoder(mass="curvature"):
    rate = sum_rate(problem, layer(problem))
    rate.backward()
    print(round(rate.item(), 2))
with torch_internals.operators_unrecorded():
    print(torch.utils._pytree.tree_leaves(problem) == [problem])
try:
    torch_internals.eager_dispatch().__enter__()
except RuntimeError as error:
    print(error)
"""


def private_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        else:
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
        for root, *parts in (name.split("(")[0].split(".") for name in names):
            if root == "torch" and any(p[:1] == "_" and p[:2] != "__" for p in parts):
                yield ".".join([root, *parts])


def test_only_one_module_uses_private_names():
    paths = PACKAGE.rglob("*.py")
    users = [path.name for path in paths if any(private_names(path.read_text()))]
    assert users == ["torch_internals.py"]
    assert any(private_names("from torch.utils import _pytree"))


@pytest.mark.slow
def test_the_package_imports_and_solves_without_them():
    command = [sys.executable, "-c", WITHOUT_PRIVATE_NAMES]
    child = subprocess.run(command, capture_output=True, text=True, cwd=PACKAGE.parent)
    assert child.returncode == 0, child.stderr
    *values, refusal = child.stdout.splitlines()
    assert values == ["2.0", "2.0", "True"]
    assert refusal.startswith("torch.compile needs torch._C._SetExcludeDispatchKeyGuard")
