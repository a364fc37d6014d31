"""Writes docs/benchmarks/papers.md from papers.md.in, the results and the papers' own figures.

python -m experiments.papers
"""

import pathlib
import string
import tomllib
from collections.abc import Mapping

import pandas as pd

_HERE = pathlib.Path(__file__).parent
PAGE = _HERE.parent / "docs" / "benchmarks" / "papers.md"

_MHSTN_FOLDS, _RIVALS_FOLDS = 12, 3


def _results(name: str) -> pd.DataFrame:
    return pd.read_csv(_HERE / "results" / f"{name}.csv", dtype={"network": str})


def _table(rows: pd.DataFrame, columns: Mapping[str, str], published: str = "") -> str:
    """`columns` are headers by name. The paper's figures follow the first of ours in brackets."""
    papers = tomllib.loads((_HERE / "published.toml").read_text("utf-8")).get(published, {})
    lines = [["", *columns.values()], ["---"] * (len(columns) + 1)]
    for name, row in zip(rows.index, rows.to_dict("records"), strict=True):
        cells = [_figure(row.get(column)) for column in columns]
        for at, figure in enumerate(papers.get(name, ())):
            cells[at] += f" ({round(figure, 3):g})"
        lines.append([str(name).replace("*", r"\*"), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _figure(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.{2 if abs(value) >= 10 else 3}f}"
    return "" if value is None else str(value)


def _blend(dataset: str) -> pd.DataFrame:
    rows = _results("accuracy")
    return rows[(rows["dataset"] == dataset) & (rows["model"] == "blend")].set_index("variable")


def _mhstn_rows(protocol: str, folds: int) -> pd.DataFrame:
    rows = _results("mhstn")
    rows = rows[(rows["protocol"] == protocol) & (rows["folds"] == folds)].set_index("name")
    return rows.sort_values("speed_rmse", ascending=False)


def _mhstn(protocol: str, folds: int) -> str:
    """The paper's figures are for all twelve folds."""
    rows = _mhstn_rows(protocol, folds)
    columns = {
        "speed_rmse": "speed RMSE",
        "u_rmse": "u",
        "v_rmse": "v",
        "direction_amae": "direction",
    }
    rows["skill"] = (1 - rows["speed_rmse"] / rows["nwp_speed_rmse"]).map("{:+.1%}".format)
    published = f"mhstn_{protocol}" if folds == _MHSTN_FOLDS else ""
    return _table(rows, columns | {"skill": "speed skill"}, published)


def _mhstn_normalised(protocol: str) -> str:
    columns = {
        "speed_rrse": "speed RRSE",
        "u_rrse": "u",
        "v_rrse": "v",
        "direction_namae": "direction NMAE",
    }
    return _table(_mhstn_rows(protocol, _MHSTN_FOLDS), columns, f"mhstn_{protocol}_normalised")


def _importances() -> str:
    rows = _results("mhstn_importances").query("table == 'importance'").set_index("covariate")
    columns = {"wind_speed": "for speed", "wind_u": "for u", "wind_v": "for v"}
    return _table(rows, columns, "mhstn_importances")


def _dlstf() -> str:
    rows, blend = _results("dlstf"), _blend("metar57").loc["wind_speed"]
    rows.index = pd.Index(rows["name"] + ", " + rows["scored"])
    ours = {"mae": blend["mae_median"], "rmse": blend["rmse"], "seeds": 1}
    rows = pd.concat([rows, pd.DataFrame([ours], ["blend, all"])])
    return _table(
        rows, {"mae": "MAE", "rmse": "RMSE", "nrmse": "NRMSE, %", "seeds": "seeds"}, "dlstf"
    )


def _dpi() -> str:
    columns = {"skill": "skill", "seed_std": "deviation over seeds", "seeds": "seeds"}
    tests = {
        "p_50_50_is_better": "p, 50-50 is better",
        "p_ensemble_is_better": "p, the ensemble is",
    }
    rows = _results("dpi").set_index("network")
    rows["seed_std"] = rows["seed_std"].where(rows["seeds"] > 1)
    rows[[*tests]] = rows[[*tests]].map(lambda p: "< 0.001" if p < 0.001 else p)
    return _table(rows, columns | tests, "dpi")


def _dpi_losses() -> str:
    rows = _results("dpi_losses").set_index("network")
    columns = {"skill": "skill", "seed_std": "deviation over seeds", "seeds": "seeds"}
    test = {"p_likelihood_is_better": "p, the likelihood is better"}
    return _table(rows, columns | test, "dpi_losses")


def _histgnn_variables() -> str:
    rows = _results("histgnn").query("name in ('usa', 'israel')")
    blend = {name: _blend(f"cities-{name}")["mae_median"] for name in ("usa", "israel")}
    rows["blend"] = [blend[name][of] for name, of in rows[["name", "variable"]].values]
    rows.index = pd.Index(rows["name"] + ", " + rows["variable"])
    columns = {"mae": "MAE", "rmse": "RMSE", "mape": "MAPE, %", "mae_std": "MAE's deviation"}
    return _table(rows, columns | {"blend": "blend's MAE"}, "histgnn_variables")


def _histgnn_israel() -> str:
    rows = _results("histgnn").query("dataset == 'cities-israel' and variable == 'average'")
    columns = {"mae": "average MAE", "rmse": "average RMSE", "seeds": "seeds"}
    return _table(rows.set_index("name"), columns, "histgnn_israel")


def _histgnn_leads() -> str:
    rows = _results("histgnn").query("dataset == 'cities-israel' and variable == 'average'")
    rows = rows.query("name == 'israel' or model != 'histgnn'").set_index("name")
    hours = {name: name.removeprefix("mae_") for name in rows.filter(regex=r"mae_\d+h")}
    return _table(rows, {name: lead.replace("h", " h") for name, lead in hours.items()})


def _stdr(value: str, published: str = "") -> str:
    rows = _results("stdr").dropna(subset=value)
    rows["resolution"] = rows["clusters"].astype(str) + ", " + rows["hours"].astype(str) + " h"
    wide = rows.pivot_table(value, "name", "resolution", sort=False)
    columns = {name: name for name in ("average", *wide)}
    return _table(wide.assign(average=wide.mean(axis=1)), columns, published)


def page() -> str:
    return string.Template((_HERE / "papers.md.in").read_text("utf-8")).substitute(
        mhstn_incremental=_mhstn("incremental", _MHSTN_FOLDS),
        mhstn_rolling=_mhstn("rolling", _MHSTN_FOLDS),
        mhstn_incremental_normalised=_mhstn_normalised("incremental"),
        mhstn_rolling_normalised=_mhstn_normalised("rolling"),
        rivals_incremental=_mhstn("incremental", _RIVALS_FOLDS),
        rivals_rolling=_mhstn("rolling", _RIVALS_FOLDS),
        mhstn_importances=_importances(),
        dlstf=_dlstf(),
        dpi=_dpi(),
        dpi_losses=_dpi_losses(),
        histgnn_variables=_histgnn_variables(),
        histgnn_israel=_histgnn_israel(),
        histgnn_leads=_histgnn_leads(),
        stdr=_stdr("mae", "stdr"),
        stdr_coverage=_stdr("within_2_sigma"),
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
