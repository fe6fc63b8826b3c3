"""The page on links and power, run as it stands; its commands on a small network."""

import shlex

import pytest
from cli_support import succeed
from manual_support import blocks
from run_support import read_csv

from ucn_torch.cli.run import main

PAGE = "docs/links-and-power.md"


def test_the_python_examples():
    names = {}
    for block in blocks(PAGE, "python"):
        exec(block, names)
    rates, found = names["rates"], names["found"]
    assert rates["in the mean"] > rates["optimized"] > 1.02 * rates["strongest"]
    assert names["clusters"]["2 users an AP"].sum(1).max() == 2
    assert found.feasible and 1 < names["watts"] / found.lower_bound <= 1.001


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = ("channels.access_points=20", "channels.users=4", "channels.side=400", "drops=1")
    for block in blocks(PAGE, "bash"):
        words = shlex.split(block.replace("\\\n", "").replace("drops=10", ""))[1:]
        words = [word.replace(",6,10,15,20", "").replace(",4,6,8", "") for word in words]
        succeed(main, *words, *small, "save_plots=false")
    assert len(read_csv(tmp_path / "outputs/links/gathered.csv")) == 6
    low, high = read_csv(tmp_path / "outputs/power/gathered.csv")
    assert float(low["total_power_watts"]) < float(high["total_power_watts"] or "inf")
