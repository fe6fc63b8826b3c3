"""The manual's tutorials and the examples in public docstrings, run as they stand."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest
import torch
import yaml
from manual_support import ROOT, blocks, text_of

import ucn_torch
import ucn_torch.channels
import ucn_torch.sionna
from ucn_torch import objective_value

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ucn_torch, ucn_torch.channels, ucn_torch.sionna)
    for name in module.__all__
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        yield
    plt.close("all")


def run(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


def tutorial(name):
    names = run(f"docs/tutorials/{name}.md")
    assert plt.imread(f"tutorial_{name}.png").std() > 0
    return names


def test_solve_and_compare():
    curvature, fair, p_mmse, rzf = tutorial("solve")["rates"].values()
    assert curvature.sum() > fair.sum() > p_mmse.sum() > rzf.sum()
    assert fair.quantile(0.05) > curvature.quantile(0.05)


@pytest.mark.slow
def test_train_an_unrolled_layer():
    names = tutorial("train")
    trained = objective_value(names["unseen"], names["loaded"](names["unseen"])).mean()
    assert 1.01 * max(names["curve"][0], names["fixed"][2]) < trained < names["fixed"][20]


@pytest.mark.slow
def test_put_the_layer_inside_a_model():
    names = tutorial("embed")
    assert names["curve"][40] > 1.15 * names["curve"][0]
    assert names["power"][names["best_link_db"] > -3].sum() > 0.7 * names["power"].sum()


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", text_of("docs/reference.md"), re.MULTILINE)
    assert sorted(name for name in listed if ".precoders." not in name) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_a_docstring(name):
    tests = doctest.DocTestFinder().find(PUBLIC[name], name, globs=run("docs/reference.md"))
    report, runner = [], doctest.DocTestRunner(verbose=False)
    for test in tests:
        runner.run(test, out=report.append)
    assert runner.tries, "a public docstring needs an example"
    assert not report, "".join(report)


def test_every_page_is_in_the_sites_navigation():
    listed = re.findall(r"[\w/-]+\.md", str(yaml.safe_load(text_of(".ci/mkdocs.yml"))["nav"]))
    pages = (path.relative_to(ROOT / "docs").as_posix() for path in (ROOT / "docs").rglob("*.md"))
    assert sorted(listed) == sorted(pages)
