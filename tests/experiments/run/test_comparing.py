"""The distributions of user rates, and paired differences."""

import numpy as np
import pytest
from cli_support import succeed
from plot_support import curves
from run_support import SMALL, from_file, random_channels, read_csv, run

from ucn_torch.cli.main import gather
from ucn_torch.cli.run import main
from ucn_torch.experiments.plotting import method_label, method_style
from ucn_torch.precoders.registry import METHODS


def look(line):
    return line.get_color(), line.get_marker()


def test_a_run_draws_the_cdf_of_all_its_users(tmp_path, figures):
    run(tmp_path, *SMALL, "method=rzf", "drops=8")
    rates = np.load(tmp_path / "user_rates.npy").ravel()
    curve, marker, *_ = figures["user_rate_cdf"].axes[0].lines
    x, y = curve.get_data()
    assert list(x[1:]) == sorted(rates)
    assert y[1:] == pytest.approx([(rates <= rate).mean() for rate in x[1:]])
    assert marker.get_xydata()[0] == pytest.approx([np.percentile(rates, 5), 0.05])


def test_methods_are_paired_on_the_drops_that_they_share(tmp_path, figures):
    run(tmp_path / "a", *SMALL, "method=rzf", "drops=4")
    alone = look(figures["user_rate_cdf"].axes[0].lines[0])
    run(tmp_path / "b", *SMALL, "method=rzf", "drops=2", "seed=1")
    run(tmp_path / "c", *SMALL, "method=mrt", "drops=6")
    run(tmp_path / "d", *SMALL, "method=mrt", "drops=4", "power_dbm=0")
    shown = succeed(gather, tmp_path)

    gaps = np.load(tmp_path / "c/sum_rates.npy")[:4] - np.load(tmp_path / "a/sum_rates.npy")
    pair, reverse = read_csv(tmp_path / "gathered_pairs.csv")
    assert (pair["method"], pair["against.method"], pair["shared_drops"]) == ("mrt", "rzf", "4")
    assert float(pair["sum_rate_difference"]) == pytest.approx(gaps.mean())
    # Student's t for three degrees of freedom, from tables.
    assert float(pair["sum_rate_ci95"]) == pytest.approx(3.182 * gaps.std(ddof=1) / 2, rel=1e-3)
    assert int(reverse["drops_won"]) == (gaps < 0).sum()
    assert f"{gaps.mean():+.3f}" in shown.out

    low, high = map(curves, figures["gathered_cdf"].axes)
    assert (list(low), list(high)) == (["MRT"], ["MRT", "RZF"])
    pooled = np.concatenate([np.load(tmp_path / name / "user_rates.npy") for name in "ab"])
    assert list(high["RZF"].get_xdata()[1:]) == sorted(pooled.ravel())
    against_power = curves(figures["gathered"].axes[0])
    assert look(high["RZF"]) == look(against_power["RZF"].lines[0]) == alone != look(high["MRT"])


def test_gather_warns_of_changed_channels_and_blank_drops(tmp_path):
    channels = random_channels(2, 2, 3, 2)
    source = from_file(tmp_path / "h.npy", "drop-bs-user-antenna", channels)
    run(tmp_path / "a", *source, "method=rzf")
    channels[0] = 0
    np.save(tmp_path / "h.npy", channels)
    run(tmp_path / "b", *source, "method=mrt")
    blank, changed = succeed(gather, tmp_path).err.splitlines()
    assert blank.endswith(f"blank drops lower the means of {tmp_path / 'b'}")
    assert "their channels differ" in changed


def test_one_command_draws_the_cell_free_comparison(tmp_path, figures):
    sizes = ("access_points=9", "users=4", "side=300", "pilots=2", "fading_draws=20")
    network = ("channels=cell_free", *(f"channels.{size}" for size in sizes))
    methods = ("method=p_mmse,lp_mmse,symplectic_curvature,fair", "method.iterations=5")
    succeed(main, "--multirun", *network, *methods, f"output_dir={tmp_path}")
    ours = "Symplectic, curvature mass"
    labels = ["LP-MMSE", "P-MMSE", f"{ours}, sum rate", f"{ours}, proportional fairness"]
    for name, rates in [
        ("gathered_cdf", "user_rates"),
        ("gathered_hardening_cdf", "hardening_rates"),
    ]:
        drawn = curves(figures[name].axes[0])
        assert list(drawn) == labels and (tmp_path / f"{name}.pdf").exists()
        for job, label in zip("1023", labels, strict=True):
            stored = np.load(tmp_path / job / f"{rates}.npy").reshape(-1, 4).mean(0)
            assert drawn[label].get_xdata()[1:] == pytest.approx(np.sort(stored), rel=1e-5)


def test_a_long_legend_stays_inside_the_picture(tmp_path, figures):
    run(tmp_path / "a", *SMALL, "method=fair", "method.iterations=1", "cluster_gap_db=10")
    run(tmp_path / "b", *SMALL, "method=fair", "method.iterations=1", "method.start=local_rzf")
    run(tmp_path / "c", *SMALL, "method=max_min")
    succeed(gather, tmp_path)
    assert read_csv(tmp_path / "gathered.csv")[0]["objective"] == "least_rate"
    figure = figures["gathered_cdf"]
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


def test_a_sweep_into_several_folders_is_not_gathered_in_part(tmp_path):
    folders = f"output_dir={tmp_path}/${{seed}}"
    shown = succeed(main, "--multirun", *SMALL, "method=mrt", "seed=0,1", folders)
    assert "ucn-gather" in shown.out and not shown.err
    assert not list(tmp_path.rglob("gathered*"))


def test_no_two_methods_look_alike():
    names = list(METHODS)
    styles = [method_style(name) for name in names]
    assert len({(style["color"], style["marker"]) for style in styles}) == len(names)
    assert len({method_label(name) for name in names} - set(names)) == len(names)
