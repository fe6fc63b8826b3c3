import numpy as np
import pytest
from cli_support import succeed
from run_support import from_file, random_channels, read_csv, result_of, true_rates

from ucn_torch.cli.run import main


def with_a_weak_drop(tmp_path):
    channels = random_channels(3, 3, 4, 3)
    channels[1] *= 0.03
    return channels, from_file(tmp_path / "h.npy", "drop-bs-user-antenna", channels)


def test_a_run_reports_and_stores_feasibility_power_and_bound(tmp_path):
    channels, file = with_a_weak_drop(tmp_path)
    method = ("method=min_power", "method.rates=[1,2,1,0.5]")
    printed = succeed(main, *file, *method, f"output_dir={tmp_path / 'run'}")
    result = result_of(tmp_path / "run")
    precoder, feasible, power, bound = (
        np.load(tmp_path / "run" / f"{name}.npy")
        for name in ("precoder", "feasible", "total_power", "power_lower_bound")
    )
    met = (true_rates(channels, precoder) >= [1, 2, 1, 0.5]).all(1)
    assert feasible.tolist() == met.tolist() == [True, False, True]
    assert power == pytest.approx((abs(precoder) ** 2).sum((1, 2, 3)), rel=1e-5)
    assert bound[1] == np.inf
    assert (result["feasible"], result["infeasible_drops"]) == (2 / 3, [1])
    assert result["total_power_watts"] == pytest.approx(power[met].mean())
    assert 1 < result["total_power_watts"] / result["power_lower_bound_watts"] <= 1.001
    assert (result["history_of"], result["start_sum_rate"]) == ("power", None)
    assert "Problems whose rates are met" in printed.out
    assert printed.err.count("the rates were not met within the power limits in drop 1 ") == 1


def test_a_sweep_over_rates_gathers_the_power_of_the_feasible_drops(tmp_path):
    _, file = with_a_weak_drop(tmp_path)
    sweep = ("method=min_power", "method.rates=1,30", "save_plots=false")
    succeed(main, "--multirun", *file, *sweep, f"output_dir={tmp_path / 'sweep'}")
    modest, hopeless = read_csv(tmp_path / "sweep" / "gathered.csv")
    assert float(modest["feasible"]) == pytest.approx(2 / 3)
    assert 0 < float(modest["power_lower_bound_watts"]) < float(modest["total_power_watts"])
    assert (float(hopeless["feasible"]), hopeless["total_power_watts"]) == (0, "")
