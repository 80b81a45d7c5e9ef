"""The fits that once stopped for good under Python 3.11 on two cores.

The two of real data alone are among the designs, with short chains. Here they have their defaults.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.real_size.running import fanova, python

COMMANDS = {
    "waterstriders": 'cox waterstriders.csv "~ 1" --over x y --unit pool --window 0 48.8 0 48.8 '
    "--grid 8",
    "cd4": 'fit cd4.csv "cd4 ~ 1" --over month --unit man',
}
WITHOUT_RESIDUAL = """
from benchmarks.workloads import bubbles
model = bubbles.simulate(10, bubbles.POINTS).build()
print(model.fit(draws=20, warmup=20))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_ends_with_its_defaults(name, shared, tmp_path):
    assert "report.html" in fanova(COMMANDS[name], shared / "data", tmp_path).stdout


@pytest.mark.real_size
def test_patterns_without_residual_fields_end():
    assert (
        "4 chains of 20 draws" in python(["-c", WITHOUT_RESIDUAL], Path(__file__).parents[2]).stdout
    )


def write_visits(path):
    """40 people with 1 to 11 visits in 61 months."""
    random = np.random.default_rng(0)
    months = [random.choice(61, 1 + person % 11, replace=False) for person in range(40)]
    table = pd.Series(months, name="month").explode().rename_axis("person").reset_index()
    level = random.normal(size=40)[table["person"]] + np.sin(table["month"].astype(int) / 10)
    table.assign(y=level + random.normal(0, 0.3, len(table))).to_csv(path, index=False)


@pytest.mark.real_size
@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_ragged_visits_end(method, tmp_path):
    write_visits(tmp_path / "visits.csv")
    command = f'fit visits.csv "y ~ 1" --over month --unit person --method {method}'
    done = fanova(f"{command} --draws 20 --warmup 20", tmp_path, tmp_path / "out")
    assert "40 units" in done.stdout
