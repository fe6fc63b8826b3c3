from run_support import read_csv

from ucn_torch.experiments.tables import Table


def test_csv_guards_against_formulas_and_keeps_numbers(tmp_path):
    cells = {"a": "=1+1", "b": "-1+cmd", "c": "-1.5e-03", "d": "+29.3%", "e": -2, "f": None}
    Table.of([cells, {"g": [1, 2]}]).write_csv(tmp_path / "table.csv")
    first, second = read_csv(tmp_path / "table.csv")
    assert list(first.values()) == ["'=1+1", "'-1+cmd", "-1.5e-03", "+29.3%", "-2", "", ""]
    assert second["g"] == "[1,2]"
