"""Every shipped model trains under plain DDP, though a solve reads only some of its weights."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from solver_support import random_problem
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from ucn_torch import UnrolledPrecoder, sum_rate

ROOT = Path(__file__).resolve().parents[2]
SHIPPED = sorted(path.stem for path in (ROOT / "checkpoints").glob("*.safetensors"))
LIGHTNING = """
import sys, warnings, lightning, torch
from ucn_torch import Problem, UnrolledPrecoder, select_clusters, sum_rate

class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleList(map(UnrolledPrecoder.from_pretrained, sys.argv[1:]))

    def training_step(self, seed):
        # The ranks take different forms, and so read different weights.
        channels = torch.randn(2, 3, 4, dtype=torch.complex64)
        serving = select_clusters(channels, 1 + self.global_rank)
        problem = Problem(channels, power=1.0, noise=0.1, serving=serving)
        return -sum(sum_rate(problem, layer(problem)) for layer in self.layers)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())

warnings.simplefilter("ignore")
model = Model()
before = torch.nn.utils.parameters_to_vector(model.parameters())
quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
trainer = lightning.Trainer(strategy="ddp", accelerator="cpu", devices=2, max_steps=3, **quiet)
trainer.fit(model, torch.utils.data.DataLoader(range(6)))
first, second = model.all_gather(torch.nn.utils.parameters_to_vector(model.parameters()))
assert torch.equal(first, second) and not torch.equal(first, before)
torch.distributed.destroy_process_group()
"""


@pytest.fixture(scope="module")
def process_group():
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SHIPPED)
def test_plain_ddp_takes_a_second_step(name, process_group):
    problem = random_problem(2, 3, 4, dtype=torch.complex64)
    layer, steps = UnrolledPrecoder.from_pretrained(name), []
    model = DistributedDataParallel(layer)
    for _ in range(2):
        model.zero_grad()
        sum_rate(problem, model(problem)).backward()
        steps.append(torch.cat([weight.grad.flatten() for weight in layer.parameters()]))
    assert steps[0].any() and torch.equal(*steps)


@pytest.mark.slow
def test_lightnings_ddp_keeps_two_ranks_equal(tmp_path):
    script = tmp_path / "train.py"
    script.write_text(LIGHTNING)
    child = subprocess.run(
        [sys.executable, script, *SHIPPED],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert child.returncode == 0, child.stderr[-3000:]
