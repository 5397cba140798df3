import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

from ddmpc_bench.studies.figures import save_comparison
from ddmpc_bench.studies.tables import Spread, cells, write_tables


def rows(baseline, errors):
    words = {math.inf: "diverged", None: "refused"}
    return [
        {"baseline": baseline, "verdict": words.get(e, "held"), "survived": e not in words}
        | ({"rms_second_half": min(e, 7.0), "peak": 9.0} if e else {})
        for e in errors
    ]


@pytest.mark.parametrize("held", [0, 7, 20])
def test_the_interval_of_survival_is_clopper_and_pearsons(held):
    (cell,) = cells(rows("none", [1.0] * held + [math.inf] * (20 - held)), ["baseline"])
    assert cell.survival == pytest.approx(tuple(binomtest(held, 20).proportion_ci()))


def test_the_interval_of_the_median_is_that_of_the_tables():
    assert Spread.of(list(np.arange(1.0, 21))) == (10.5, (6, 15), (5.75, 15.25))
    assert Spread.of([1.0, 2, 3, 4, 5, 6]).interval == (1, 6)
    assert Spread.of([1.0, 2, 3, 4, 5]).interval is None


def test_a_lost_run_counts_as_infinite_and_names_stay_text():
    runs = rows("none", [0.1, 0.2, 0.3]) + rows("/a/my_50%|.py:C", [0.1, math.inf, None])
    write_tables(Path(), table := cells(runs, ["baseline"]), ["baseline"])
    lines = Path("sweep.md").read_text().splitlines()
    assert lines[2].startswith("| ddmpc | 3/3 | 29% to 100% | 0.2 | too few seeds | 0.15 to 0.25 |")
    assert lines[3].startswith(r"| my_50%\|.py:C | 1/3 (1 not run) | 1% to 91% | ∞ |")
    tex = Path("sweep.tex").read_text()
    assert r"my\_50\%$|$.py:C & 1/3 (1 not run) & 1\% to 91\% & $\infty$ &" in tex
    save_comparison(Path("lost.png"), table[1:], ["baseline"])
    assert Path("lost.png").read_bytes().startswith(b"\x89PNG")


def test_two_classes_of_one_name_keep_their_paths():
    table = cells(rows("a/c.py:C", [1.0]) + rows("b/c.py:C", [2.0]), ["baseline"])
    assert [cell.labels for cell in table] == [("a/c.py:C",), ("b/c.py:C",)]
