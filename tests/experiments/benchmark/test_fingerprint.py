import pytest

from ucn_torch.experiments.benchmark.fingerprint import solver_digest


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("rates.py", True),
        ("symplectic/masses/cluster.py", True),
        ("a_new_method/step.py", True),
        ("experiments/plots/style.py", False),
    ],
)
def test_the_solvers_hash_follows_any_file_that_can_change_a_precoder(name, counts, tmp_path):
    packages = tmp_path / "before", tmp_path / "after"
    for value, package in enumerate(packages):
        (package / name).parent.mkdir(parents=True)
        (package / name).write_text(f"STEP = {value}\n")
    assert (len(set(map(solver_digest, packages))) == 2) == counts
