"""The manual's code runs, its links lead somewhere, and it names the whole public surface."""

import re
import warnings
from pathlib import Path

import pytest

import fanova_jax as fj

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each of these compiles programs that no other test shares.
MARKS = dict.fromkeys(["first-analysis", "interacting", "large-data", "numpyro"], pytest.mark.slow)
MARKS["comparison"] = pytest.mark.dear


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=MARKS.get(page.stem, ()))
        for page in PAGES
        if code_of(page)
    ],
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem != "first-analysis":  # which claims to converge
        monkeypatch.setattr("fanova_jax.models.base._default_draws", lambda *_: 100)
        monkeypatch.setattr("fanova_jax.models.base._shortfall", lambda _: 0.0)
    names = {"__name__": "manual"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fj.FanovaWarning)  # the examples' runs are short
        for block in code_of(page):
            exec(compile(block, str(page), "exec"), names)


def test_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", prose):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_in_the_manual():
    api, kernels = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "kernels.md"))
    assert set(fj.__all__) - set(re.findall(r"`fj\.(\w+)", api)) == set()
    assert set(fj.kernels.__all__) - set(re.findall(r"`(\w+)[`(]", kernels)) == set()
