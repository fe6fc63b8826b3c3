"""The shipped weights: they come from their recipes, and still suit the solver."""

import json

import pytest
import safetensors
import torch
from cli_support import succeed
from omegaconf import OmegaConf
from train_support import summary

from ucn_torch import (
    Problem,
    SymplecticPrecoder,
    UnrolledPrecoder,
    check_precoder,
    dbm_to_watts,
    objective_value,
    select_clusters,
)
from ucn_torch._support.resources import resource_folder
from ucn_torch.channels import CellFree, Rayleigh, UMa
from ucn_torch.cli.train import main
from ucn_torch.precoders.checkpoints import shipped_names
from ucn_torch.precoders.training_range import TrainingRangeWarning, range_of

# Each model's least gain over the fixed mode in the paper's scenario.
UMA_GAINS = {
    "uma-identity-10": 0.02,
    "uma-curvature-1": 0.05,
    "uma-curvature-3": 0.005,
    "uma-curvature-5": 0,
    "uma-curvature-10": 0,
    "cellfree-curvature-1": 0.05,
}


def problem_of(channels, cluster_size, power_dbm=24, noise_dbm=-104):
    return Problem(
        channels,
        power=dbm_to_watts(power_dbm),
        noise=dbm_to_watts(noise_dbm),
        serving=select_clusters(channels, cluster_size),
    )


@pytest.fixture(scope="module")
def paper_problem():
    return problem_of(UMa().drop(seed=0).channels, 3)


@pytest.fixture(scope="module")
def small_drops():
    model = UMa(sites=1, users=12, rows=4, columns=8, radius=300)
    return torch.stack([model.drop(seed).channels for seed in range(4)])


@torch.no_grad()
def share(name, design, truth=None, iterations=None):
    """Return a model's objective over the solver's, by default after as many steps."""
    layer, truth = UnrolledPrecoder.from_pretrained(name), truth or design
    solver = SymplecticPrecoder(iterations=iterations or layer.layers, mass=layer.mass)
    precoder = layer(design)
    check_precoder(truth, precoder)
    ratios = objective_value(truth, precoder) / objective_value(truth, solver(design))
    return ratios.mean().item()


@pytest.mark.parametrize("name", shipped_names())
def test_the_weights_were_trained_by_the_recipe_of_their_name(name):
    with safetensors.safe_open(
        resource_folder("checkpoints") / f"{name}.safetensors", "pt"
    ) as file:
        notes = json.loads(file.metadata()["ucn_torch"])["notes"]
    recipe = OmegaConf.to_container(
        OmegaConf.load(resource_folder("conf") / f"experiment/{name}.yaml")
    )
    (source,) = recipe.pop("defaults", [{"override /channels": "uma"}])
    wanted = {"channels.name": source["override /channels"]}
    for key, value in recipe.items():
        group = value if isinstance(value, dict) else {}
        wanted |= {f"{key}.{part}": each for part, each in group.items()} or {key: value}
    assert {key: notes["settings"][key] for key in wanted} == wanted
    assert notes["best"]["step"] > 0


@pytest.mark.parametrize("name", ["cellfree-curvature-1", "cellfree-fair-3"])
def test_a_cell_free_recipe_runs(tmp_path, name):
    small = ("channels.access_points=9", "channels.users=6", "device=cpu", "threads=1")
    short = ("training.steps=1", "data.validation_drops=1", "data.test_drops=1")
    succeed(main, f"experiment={name}", *small, *short, f"output_dir={tmp_path}")
    layer, record = UnrolledPrecoder.from_pretrained(name), summary(tmp_path)
    assert (record["layers"], record["rounds"]) == (layer.layers, layer.rounds)


@pytest.mark.slow
@pytest.mark.parametrize("name", UMA_GAINS)
def test_the_weights_beat_the_fixed_mode_in_the_papers_scenario(name, paper_problem):
    assert share(name, paper_problem) > 1 + UMA_GAINS[name]


@pytest.mark.parametrize(("layers", "least"), [(1, 0.98), (3, 0.995)])
def test_the_cell_free_weights_come_near_the_converged_solver(layers, least):
    channels = torch.stack([CellFree().drop(seed).channels for seed in range(2)])
    problem = problem_of(channels, 10, power_dbm=23, noise_dbm=-94)
    assert share(f"cellfree-curvature-{layers}", problem, iterations=30) > least


def test_the_fair_weights_come_near_the_robust_solver_on_the_true_channels():
    drop = CellFree(pilots=10).drop(seed=0)
    truth = problem_of(drop.channels, 1, power_dbm=23, noise_dbm=-94).replace(
        serving=drop.serving, objective="proportional_fair"
    )
    design = truth.replace(**drop.estimates._asdict())
    assert share("cellfree-fair-3", design, truth, iterations=20) > 0.995


def rayleigh(cluster_size, drops, **sizes):
    """Drops with an SNR of 20 dB from each antenna."""
    model, receive = Rayleigh(gain_db=0.0, **sizes), sizes.get("rx_antennas")
    channels = torch.stack([model.drop(seed).channels for seed in range(drops)])
    serving = select_clusters(channels, cluster_size, rx_antennas=receive)
    return Problem(channels, power=100.0, noise=1.0, serving=serving, rx_antennas=receive)


@pytest.mark.filterwarnings("error::ucn_torch.precoders.training_range.TrainingRangeWarning")
def test_the_crowded_models_beat_the_fixed_mode_on_networks_of_their_kind():
    room = rayleigh(10, 6, base_stations=42, antennas=1, users=32)
    assert share("dense-curvature-5", room) > 1.001
    assert share("dense-curvature-5", room, iterations=20) > 0.995
    cells = rayleigh(1, 16, base_stations=3, antennas=12, users=9, rx_antennas=2)
    assert share("mimo-curvature-5", cells) > 1.005


def test_the_cell_free_weights_warn_in_one_room():
    with pytest.warns(TrainingRangeWarning, match="crowding"):
        share("cellfree-curvature-3", rayleigh(10, 1, base_stations=42, antennas=1, users=32))


@pytest.mark.parametrize("name", shipped_names())
def test_each_model_has_a_range_and_the_uma_ones_hold_the_papers_scenario(name, paper_problem):
    trained = UnrolledPrecoder.from_pretrained(name).training_range
    assert trained is not None
    if name.startswith("uma"):
        for key, (value, _) in range_of([paper_problem]).items():
            assert trained[key][0] <= value <= trained[key][1]


@pytest.mark.filterwarnings("ignore::ucn_torch.precoders.training_range.TrainingRangeWarning")
@pytest.mark.parametrize("name", shipped_names())
@pytest.mark.parametrize("cluster_size", [1, 2, 3])
def test_the_weights_serve_another_network(name, cluster_size, small_drops):
    problem = problem_of(small_drops, cluster_size)
    # So far from its training, the identity mass's schedule loses a little to the controller.
    least = 0.95 if "identity" in name else 0.99
    if "mimo" in name:  # it never met users with one antenna, and says so
        least = 0.97
    if "fair" in name:  # its weights for blocks of links come from the sum rate
        problem, least = problem.replace(objective="proportional_fair"), 0.98
    assert share(name, problem) > least
