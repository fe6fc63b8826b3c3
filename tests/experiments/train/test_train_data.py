import json
from collections import Counter

import numpy as np
import pytest
import torch

from ucn_torch.channels import Rayleigh, open_channels
from ucn_torch.experiments.train.dataset import StoredDrops
from ucn_torch.experiments.train.drops import SPLITS, SplitDrops
from ucn_torch.experiments.train.problems import ProblemSampler
from ucn_torch.experiments.train.ranges import Ranges
from ucn_torch.problem import flatten_problem

GENERATOR = Rayleigh(base_stations=3, users=4, antennas=2)
COUNTS = {"train": 5, "validation": 2, "test": 2}


def ranges(**options):
    defaults = {"power_dbm": [10, 40], "cluster_size": [1, 3], "user_share": 1, "noise_dbm": -104}
    return Ranges(**defaults | options)


def first_coefficients(drops, split):
    count = min(drops.counts[split], 50)
    return [drops.drop(split, index).read(0, 1).flatten()[0].item() for index in range(count)]


@pytest.mark.parametrize("train", [5, "endless"])
def test_generated_splits_share_no_drop_with_each_other_or_with_runs(train):
    drops = SplitDrops(GENERATOR, **COUNTS | {"train": train})
    values = [value for split in SPLITS for value in first_coefficients(drops, split)]
    values += [GENERATOR.drop(seed).channels.flatten()[0].item() for seed in range(50)]
    assert len(set(values)) == len(values)


@pytest.mark.filterwarnings("ignore:the median SNR")
def test_files_are_split_in_order_and_keep_their_masks_and_weights(tmp_path):
    channels = np.arange(1, 21).reshape(20, 1, 1, 1) * np.ones((3, 4, 2), np.complex64)
    mask = np.eye(3, 4, dtype=bool) | np.eye(3, 4, 1, dtype=bool)
    np.savez(tmp_path / "drops.npz", h=channels, mask=mask, w=np.arange(4.0))
    files = open_channels(
        tmp_path / "drops.npz",
        axes="drop-bs-user-antenna",
        key="h",
        serving_key="mask",
        weights_key="w",
    )
    drops = SplitDrops(files, train=3, validation="auto", test=3)
    found = [first_coefficients(drops, split) for split in SPLITS]
    assert found == [[1, 2, 3], [16, 17], [18, 19, 20]]
    batch = (
        ProblemSampler(drops, ranges(user_share=0.5, cluster_size=None), seed=0)
        .held_out("test", 0)
        .truth
    )
    kept = batch.weights[0].long().tolist()
    assert len(set(kept)) == 2 and batch.serving[0].tolist() == mask[:, kept].tolist()


@pytest.mark.parametrize("train", [6, "endless"])
def test_a_sweep_over_all_ranks_meets_each_drop_once(train):
    problems = ProblemSampler(SplitDrops(GENERATOR, **COUNTS | {"train": train}), ranges(), seed=0)
    met = [problems.training_drop(n, rank=rank, ranks=2) for n in range(3) for rank in range(2)]
    assert sorted(met) == list(range(6))


def test_a_batch_depends_on_its_seed_and_number_alone():
    def batch(seed, *numbers):
        problems = ProblemSampler(
            SplitDrops(GENERATOR, **COUNTS), ranges(user_share=[0.5, 1]), seed=seed
        )
        return [problems.training_batch(n, size=2, rank=0, ranks=1) for n in numbers][-1].truth

    torch.testing.assert_close(
        *(flatten_problem(p)[0] for p in (batch(0, 7), batch(0, *range(8)))), rtol=0, atol=0
    )
    assert len({*batch(0, 7).power.flatten().tolist(), batch(1, 7).power[0, 0].item()}) == 3


def test_settings_fill_their_ranges():
    drawn = ranges(cluster_size=[[1, 2], [30, 30]], user_share=[0.5, 1])
    settings = [drawn.draw(0, index, stations=21, users=100) for index in range(1000)]
    powers, sizes, users, *_ = zip(*settings, strict=True)
    assert np.histogram(powers, bins=[10, 20, 30, 40])[0] == pytest.approx([333] * 3, abs=6)
    ones = 500 * np.log(1.5 / 0.5) / np.log(2.5 / 0.5)
    assert dict(Counter(sizes)) == pytest.approx({1: ones, 2: 500 - ones, 21: 500}, abs=6)
    assert (min(users), max(users)) == (50, 100)


@pytest.mark.parametrize(
    "option",
    [{"power_dbm": [1, 2, 3]}, {"power_dbm": []}, {"cluster_size": 1.5}, {"user_share": [0, 1]}],
)
def test_a_bad_range_is_refused_by_name(option):
    with pytest.raises((ValueError, TypeError), match=f"data.{next(iter(option))} must"):
        ranges(**option)


def test_a_dataset_is_completed_and_a_damaged_drop_is_named(tmp_path):
    StoredDrops(GENERATOR, tmp_path, **COUNTS).prepare()
    (tmp_path / "test/000000.npy").unlink()
    stored = StoredDrops(GENERATOR, tmp_path, **COUNTS | {"train": 6})
    stored.prepare()
    assert len(list(tmp_path.glob("*/*.npy"))) == 10
    generated = SplitDrops(GENERATOR, **stored.counts)
    for split in SPLITS:
        assert first_coefficients(stored, split) == first_coefficients(generated, split)
    path = tmp_path / "train/000001.npy"
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match=r"000001\.npy"):
        stored.drop("train", 1)


def test_a_folder_with_other_contents_is_not_taken_for_the_dataset(tmp_path):
    StoredDrops(GENERATOR, tmp_path, **COUNTS).prepare()
    with pytest.raises(ValueError, match=r"channels\.users=4, not 5"):
        StoredDrops(Rayleigh(base_stations=3, users=5, antennas=2), tmp_path, **COUNTS)
    (tmp_path / "dataset.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(ValueError, match="upgrade ucn_torch"):
        StoredDrops(GENERATOR, tmp_path, **COUNTS)
    (tmp_path / "dataset.json").unlink()
    with pytest.raises(ValueError, match="neither empty nor a dataset"):
        StoredDrops(GENERATOR, tmp_path, **COUNTS)
