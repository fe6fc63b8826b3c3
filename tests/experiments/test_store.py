import pytest

from ucn_torch.experiments.store import require_same_settings, solver_digest


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("rates.py", True),
        ("symplectic/masses/cluster.py", True),
        ("a_new_method/step.py", True),
        ("experiments/plotting.py", False),
        ("channels/files/formats/_text.py", False),
        ("sionna.py", False),
    ],
)
def test_the_solvers_hash_follows_any_file_that_can_change_a_precoder(name, counts, tmp_path):
    packages = tmp_path / "before", tmp_path / "after"
    for value, package in enumerate(packages):
        (package / name).parent.mkdir(parents=True)
        (package / name).write_text(f"STEP = {value}\n")
    assert (len(set(map(solver_digest, packages))) == 2) == counts


def test_a_new_option_is_at_its_default_in_older_settings():
    old = {"channels": {"name": "uma"}, "seed": 3}
    now = {"channels": {"name": "uma", "users": 300}, "seed": 3, "objective": "sum_rate"}
    require_same_settings(old, now, subject="it ran", remedy="stop")
    with pytest.raises(ValueError, match="it ran with streams=null, not 2; stop"):
        require_same_settings(old, now | {"streams": 2}, subject="it ran", remedy="stop")
