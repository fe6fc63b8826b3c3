"""The examples and commands of docs/cell-free.md and docs/channel-model.md."""

import math
import shlex
from pathlib import Path

import pytest
from cli_support import succeed
from manual_support import blocks

from ucn_torch import check_precoder, sum_rate
from ucn_torch.cli.run import main

SMALL = ("channels.access_points=10", "channels.antennas=2", "channels.users=4", "drops=1")


def run_examples(page, *replacements):
    names, code = {}, "\n".join(blocks(page, "python"))
    for full, small in replacements:
        assert full in code
        code = code.replace(full, small)
    exec(code, names)
    return names


def test_the_examples_show_what_the_page_says():
    names = run_examples("docs/cell-free.md", ("fading_draws=20", "fading_draws=6"))
    rates, fair, least = names["rates"], names["fair_rates"], names["least"]
    assert rates.min() < fair.min() < least <= names["found"].upper_bound <= 1.00101 * least
    assert rates.sum() > fair.sum()
    assert names["hardened"].sum() < names["expected"].sum() < names["achieved"].sum()
    design = names["design"].replace(samples=6, rate="hardening", power_limit="mean")
    book, ours = names["book_p_mmse"](design), names["PMMSEPrecoder"]()(design)
    check_precoder(design, book)
    assert sum_rate(design, book) < sum_rate(design, ours) < 1.3 * sum_rate(design, book)


def test_the_generators_examples_have_their_shapes():
    names = run_examples("docs/channel-model.md", ("UMa(", "UMa(users=3, "), ("3, )", "3)"))
    assert names["drop"].estimates.channels.shape == (50, 100, 40, 4)
    assert names["drop"].estimates.error_covariance.shape == (1, 100, 40, 4, 4)


COMMANDS = "".join(blocks("docs/cell-free.md", "bash")).replace("\\\n", "").splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS, ids=range(len(COMMANDS)))
def test_the_commands_run_on_a_smaller_network(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program, *words = shlex.split(command, comments=True)
    assert program == "ucn-run"
    succeed(main, *(word for word in words if not word.startswith("drops=")), *SMALL)
    assert len(list(tmp_path.rglob("result.json"))) == math.prod(1 + w.count(",") for w in words)
    if "output_dir=outputs/cell_free" in words:
        assert Path("outputs/cell_free/gathered_cdf.png").read_bytes().startswith(b"\x89PNG")
