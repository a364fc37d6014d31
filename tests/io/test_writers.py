import pandas as pd

from wx_jax.io import writers


def test_missing_text_and_times_stay_empty_and_a_formula_stays_text(tmp_path):
    times = pd.to_datetime(["2020-01-01", None, "2020-01-03"])
    table = pd.DataFrame({"text": [None, "=1+1", "b"], "time": times, "flag": [True, False, None]})
    writers.write_csv(table, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines() == [
        "text,time,flag",
        ",2020-01-01T00:00:00Z,True",
        "'=1+1,,False",
        "b,2020-01-03T00:00:00Z,",
    ]
