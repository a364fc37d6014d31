"""The papers' scripts, in their quick mode."""

import pathlib

import pandas as pd
import pytest

from experiments import papers
from tests.cases import python

ROOT = pathlib.Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "flags", "score"),
    [
        ("mhstn", ["--protocols=rolling"], "speed_rmse"),
        ("dpi", [], "skill"),
        ("dlstf", [], "mae"),
        ("stdr", [], "mae"),
        ("histgnn", ["--only=wavenet"], "mae"),
    ],
)
def test_a_table_is_written_and_resumed(paper, flags, score, data_dir, tmp_path):
    def run(out):
        given = f"--work={tmp_path / 'work'}", f"--out={tmp_path / out}", "--quick", *flags
        done = python("-m", f"experiments.{paper}", *given, cwd=ROOT)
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
