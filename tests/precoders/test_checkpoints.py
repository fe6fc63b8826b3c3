import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch

from ucn_torch import UnrolledPrecoder
from ucn_torch.precoders.checkpoints import FORMAT_VERSION, load_weights, save_weights

OPTIONS = {"layers": 2, "mass": "curvature", "full_power": True}
OPTIONS |= {"corrections": True, "width": 3, "rounds": 1, "crowded": True}
RECORD = {"format_version": FORMAT_VERSION, **OPTIONS}


class Marker:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def write_safetensors(path, state, record):
    safetensors.torch.save_file(state, path, {"ucn_torch": json.dumps(record)})


def write_lightning(path, state, record):
    state = {f"layer.{name}": value for name, value in state.items()}
    torch.save({"state_dict": state, "ucn_torch": record}, path)


both_formats = pytest.mark.parametrize("write", [write_safetensors, write_lightning])


def test_a_saved_layer_comes_back_the_same(tmp_path):
    layer = UnrolledPrecoder(**OPTIONS)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    layer.save_pretrained(tmp_path / "new folder" / "poids é.safetensors")
    loaded = UnrolledPrecoder.from_pretrained(tmp_path / "new folder" / "poids é.safetensors")
    assert {name: getattr(loaded, name) for name in OPTIONS} == OPTIONS
    torch.testing.assert_close(loaded.state_dict(), layer.state_dict(), rtol=0, atol=0)


@both_formats
def test_the_contents_decide_the_format_not_the_name(tmp_path, write):
    write(tmp_path / "weights", {"a": torch.arange(3.0)}, RECORD)
    options, state, _ = load_weights(tmp_path / "weights")
    assert options == OPTIONS and state["a"].tolist() == [0, 1, 2]


@both_formats
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(tmp_path, write, share):
    path = tmp_path / "weights"
    write(path, {"a": torch.ones(50)}, RECORD)
    contents = path.read_bytes()
    path.write_bytes(contents[: int(share * len(contents))])
    with pytest.raises(ValueError, match="truncated"):
        load_weights(path)


@both_formats
@pytest.mark.parametrize(
    ("state", "change", "cause"),
    [
        ({"a": torch.tensor([torch.nan])}, {}, "non-finite weights in 'a'"),
        ({"a": torch.tensor([torch.inf])}, {}, "non-finite weights in 'a'"),
        ({"a": torch.tensor([1])}, {}, "not a real tensor"),
        ({"a": torch.ones(1)}, {"format_version": FORMAT_VERSION + 1}, "upgrade ucn_torch"),
        ({"a": torch.ones(1)}, {"format_version": None}, "no format version"),
        ({"a": torch.ones(1)}, {"layers": "2"}, "layers must be a whole number"),
        ({"a": torch.ones(1)}, {"mass": "heavy"}, "mass must be one of"),
        ({"a": torch.ones(1)}, {"training_range": {"snr_db": 3}}, "damaged: training_range needs"),
    ],
)
def test_bad_contents_are_refused_with_their_cause(tmp_path, write, state, change, cause):
    write(tmp_path / "weights", state, RECORD | change)
    with pytest.raises(ValueError, match=cause):
        load_weights(tmp_path / "weights")


@pytest.mark.parametrize("dump", [pickle.dump, torch.save])
def test_a_pickle_is_refused_without_running_it(tmp_path, dump):
    with (tmp_path / "weights.ckpt").open("wb") as file:
        dump({"state_dict": Marker(tmp_path / "ran")}, file)
    with pytest.raises(ValueError, match="could run code"):
        load_weights(tmp_path / "weights.ckpt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("save", [safetensors.torch.save_file, torch.save])
def test_another_programs_weights_are_refused(tmp_path, save):
    save({"a": torch.ones(1)}, tmp_path / "weights")
    with pytest.raises(ValueError, match="neither save_pretrained nor ucn-train"):
        load_weights(tmp_path / "weights")


def test_an_unknown_name_and_a_folder_are_refused(tmp_path):
    with pytest.raises(ValueError, match="'uma-curvature-7' is neither a file nor a shipped name"):
        load_weights("uma-curvature-7")
    with pytest.raises(ValueError, match="is a folder"):
        load_weights(tmp_path)


def test_non_finite_weights_never_replace_a_file(tmp_path):
    path = tmp_path / "weights.safetensors"
    save_weights(path, **OPTIONS, state={"a": torch.ones(1)})
    with pytest.raises(ValueError, match="non-finite"):
        save_weights(path, **OPTIONS, state={"a": torch.tensor([torch.nan])})
    assert load_weights(path)[1]["a"].item() == 1
