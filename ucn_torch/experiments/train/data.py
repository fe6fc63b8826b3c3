"""The LightningDataModule."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from ucn_torch._support.checks import check_int
from ucn_torch.experiments.problem_config import Problems
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.problems import ProblemSampler


class ProblemData(LightningDataModule):
    """Serves problems. An epoch is the steps up to the next validation, from wherever the run is.

    Args:
        problems: what makes them.
        batch_size: problems solved as one tensor, on each rank.
        accumulate: batches in one step, on each rank.
        workers: processes that make problems ahead of time; 0 makes them in this one.
    """

    def __init__(
        self, problems: ProblemSampler, *, batch_size: int, accumulate: int, workers: int
    ) -> None:
        super().__init__()
        self.problems = problems
        self.batch_size = check_int("data.batch_size", batch_size, 1)
        self.accumulate = check_int("data.accumulate", accumulate, 1)
        self.workers = check_int("data.workers", workers)
        self.prepare_data_per_node = False

    def require_drops_for(self, ranks: int) -> None:
        for split, count in self.problems.drops.counts.items():
            if count < ranks:
                raise ValueError(
                    f"{ranks} ranks need at least {ranks} {split} drops, one each, but there "
                    f"{'is' if count == 1 else 'are'} {count}: raise data.{split}_drops"
                )

    def prepare_data(self) -> None:
        self.problems.drops.prepare()

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer and isinstance(self.trainer.lightning_module, UnrolledTraining)
        batch = partial(
            self.problems.training_batch,
            size=self.batch_size,
            rank=self.trainer.global_rank,
            ranks=self.trainer.world_size,
        )
        steps = self.trainer.lightning_module.steps_to_next_validation()
        return self._loader(partial(_step_batches, batch, self.accumulate), steps)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._held_out("validation")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out("test")

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, Problems):
            design = batch.design.to(device)
            return Problems(
                design, design if batch.truth is batch.design else batch.truth.to(device)
            )
        if isinstance(batch, list | tuple):
            return [self.transfer_batch_to_device(each, device, dataloader_idx) for each in batch]
        return batch

    def _held_out(self, split: str) -> DataLoader[Any]:
        assert self.trainer
        count = self.problems.drops.counts[split]
        own = range(self.trainer.global_rank, count, self.trainer.world_size)
        return self._loader(partial(_numbered_problem, self.problems, split), own)

    def _loader(self, make: Callable[[int], Any], numbers: range) -> DataLoader[Any]:
        return DataLoader(
            _Made(make, numbers),
            batch_size=None,
            num_workers=self.workers,
            generator=torch.Generator(),  # or the loader would draw from the global one
        )


class _Made(Dataset[Any]):
    def __init__(self, make: Callable[[int], Any], numbers: range) -> None:
        self._make, self._numbers = make, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: int) -> Any:
        return self._make(self._numbers[index])


def _step_batches(batch: Callable[[int], Problems], count: int, step: int) -> list[Problems]:
    return [batch(step * count + index) for index in range(count)]


def _numbered_problem(problems: ProblemSampler, split: str, index: int) -> tuple[int, Problems]:
    return index, problems.held_out(split, index)
