"""The scripts behind the published tables, in their quick mode."""

import pathlib

import numpy as np
import pandas as pd
import pytest
from absl import flags
from absl.testing import flagsaver

from experiments import papers, rows, trials, turns
from tests.cases import load_dataset
from tests.processes import fresh_python

ROOT = pathlib.Path(__file__).parents[1]


@pytest.fixture
def read_once(monkeypatch):
    monkeypatch.setattr("wx_jax.load_dataset", load_dataset)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "options", "score"),
    [
        ("mhstn", ["--protocols=rolling"], "speed_rmse"),
        ("dpi", [], "skill"),
        ("dlstf", [], "mae"),
        ("stdr", [], "mae"),
        ("histgnn", ["--only=wavenet"], "mae"),
    ],
)
def test_a_table_is_written_and_resumed(paper, options, score, data_dir, tmp_path):
    def run(out):
        given = f"--work={tmp_path / 'work'}", f"--out={tmp_path / out}", "--quick", *options
        done = fresh_python("-m", f"experiments.{paper}", *given, cwd=ROOT)
        assert done.returncode == 0, done.stderr
        return pd.read_csv(tmp_path / out), {
            f: f.stat().st_mtime_ns for f in tmp_path.glob("work/*")
        }

    (table, fits), (again, kept) = run("first.csv"), run("second.csv")
    assert table[score].notna().all()
    assert table["versions"].str.contains("jax").all()
    assert fits == kept != {}
    pd.testing.assert_frame_equal(table, again)


def test_the_papers_page_is_what_the_results_give():
    assert papers.PAGE.read_text("utf-8") == papers.page()


@pytest.mark.parametrize("dataset", [*rows.VALIDATION_BLOCKS, "airport:rolling"])
def test_validation_rows_hold_no_test_row_of_any_fold(dataset, data_dir, read_once):
    first_test = min(
        fold.test.start for fold in rows.load(dataset, data_dir, "test").protocol.folds
    )
    validation = rows.load(dataset, data_dir, "validation")
    assert validation.obs["time"].max() < np.datetime64(first_test, "s")
    assert all(fold.test.end <= first_test for fold in validation.protocol.folds)


def test_the_papers_scripts_score_validation_rows_before_the_test(data_dir, tmp_path, read_once):
    """Of a fold's own validation issues, nearly all would be another fold's test issues."""
    with flagsaver.flagsaver(rows="validation"):
        flags.FLAGS.mark_as_parsed()
        jobs = trials._jobs(trials.Trial("yesterday", "airport", seeds=1, last_folds=12))
    trials._fit(jobs[-1][0], data_dir, tmp_path)
    truth = trials._outcome(jobs[-1:], tmp_path).truth[..., 0]
    august = load_dataset("airport", data_dir, None).obs["wind_speed"].sel(time="2018-08")
    assert len(jobs) == 3
    np.testing.assert_array_equal(truth.reshape(august.shape), august)


@pytest.mark.parametrize(
    ("theirs", "ours", "seconds"),
    [
        ((60, 60), (30, 20), 15),  # By then each has done a quarter.
        ((64, 60), (30, 20), 13),  # 9 of their 60 seconds, and 3 of our 20.
        ((120, 60), (30, 20), 0),
        ((60, 60), (19, 20), 0),  # Noise made a first fit the quicker.
        ((60, 60), (80, 70), np.inf),
    ],
)
def test_the_peer_is_overtaken_when_both_have_done_equally_much(theirs, ours, seconds):
    assert turns.overtaking_seconds(turns.Turn(*theirs), turns.Turn(*ours)) == seconds


@pytest.mark.slow
def test_a_quick_race_writes_its_ratios(data_dir, tmp_path):
    pytest.importorskip("torch")
    race = "--workloads=dpi", "--processes=1", "--repeats=1", "--quick", f"--data_dir={data_dir}"
    done = fresh_python("-m", "experiments.speed", *race, f"--out={tmp_path / 'r.csv'}", cwd=ROOT)
    assert done.returncode == 0, done.stderr
    (row,) = pd.read_csv(tmp_path / "r.csv").itertuples()
    assert row.ratio == pytest.approx(row.peer_seconds / row.wx_jax_seconds, rel=0.05)


@pytest.mark.slow
def test_each_measured_trick_can_still_be_turned_off():
    """A switch refuses to replace a name that the package no longer has."""
    measured = list(pd.read_csv(ROOT / "experiments/results/tricks.csv")["trick"])
    program = f"from experiments.without import SWITCHES\nfor name in {measured}: SWITCHES[name]()"
    done = fresh_python("-c", program, cwd=ROOT)
    assert done.returncode == 0, done.stderr
