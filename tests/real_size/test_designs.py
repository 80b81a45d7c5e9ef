"""Every real design goes from its file to a report, at its real size, with short chains."""

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from tests.programs import batched_calls
from tests.real_size.designs import DESIGNS, MADE_FROM, prepare
from tests.real_size.running import fanova

pytestmark = pytest.mark.real_size
SHORT = "--chains 2 --draws 8 --warmup 12"


@pytest.fixture(scope="module")
def data(shared, tmp_path_factory):
    prepare(shared / "data", folder := tmp_path_factory.mktemp("data"))
    return folder


@pytest.mark.parametrize("name", DESIGNS)
def test_it_ends_with_a_report(name, data, tmp_path):
    out, programs = tmp_path / "out", tmp_path / "programs"
    done = fanova(f"{DESIGNS[name]} {SHORT}", data, out, JAX_DUMP_IR_TO=str(programs))
    assert "Traceback" not in done.stderr and "Warning:" not in done.stderr
    page, fit = (out / "report.html").read_text("utf-8"), fj.load(out / "fit.nc")
    assert page.count("<img") >= 3 and 'id="checks"' in page
    assert len(pd.read_csv(out / "table.csv"))
    assert np.isfinite(pd.read_csv(out / "effects.csv")[["mean", "sd"]]).all(axis=None)
    assert_near_the_plain_means(fit)
    texts = [path.read_text() for path in programs.glob("*compile.mlir")]
    assert texts and [call for text in texts for call in batched_calls(text)] == []


def assert_near_the_plain_means(fit):
    """Short chains are rough, but the fitted level is already the data's."""
    layout = fit.layout
    if hasattr(fit, "intensity"):
        expected = fit.intensity(patterns=True).mean(("chain", "draw")).to_numpy()
        expected = expected[layout.row_unit, layout.row_site] * np.exp(layout.offset)
        assert expected.sum() == pytest.approx(layout.y.sum(), rel=0.15)
    elif fit.draws.family == "gaussian":
        residuals = fit.effect("residual").mean(("chain", "draw"))
        assert abs(residuals.mean()) < 0.25 * layout.y.std()
        assert residuals.std() < 1.05 * layout.y.std()


def test_every_real_table_is_used(shared):
    words = {word for command in DESIGNS.values() for word in command.split()}
    files = [path for kind in ("csv", "gz", "nc") for path in shared.glob(f"data/**/*.{kind}")]
    names = {path.relative_to(shared / "data").as_posix() for path in files}
    assert names - words - set(MADE_FROM.values()) == set()
