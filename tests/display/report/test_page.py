from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from unittest.mock import patch

import pytest

from fanova_jax.display.canvas import style
from fanova_jax.display.figures.truth import store_truth
from fanova_jax.display.report.blocks import Chart, Paragraph, Section
from fanova_jax.display.report.page import numbers, render_report, standard_sections
from fanova_jax.models.fit import Fit
from tests.display.made import AWKWARD, drawn, made_fit

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + " "

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


class WithoutFigures(Fit):
    def report_sections(self, sections):
        kept = {key: sections[key] for key in ("summary", "diagnostics")}
        return kept | {"extra": Section("<Extra>", [Paragraph("More to say.")])}


@pytest.fixture(scope="module")
def awkward():
    draws = made_fit(levels={"<b>\"'": AWKWARD["a"], "b": AWKWARD["b"]}).draws
    script = "<script>alert(1)</script>"
    layout = replace(draws.layout, response=f"</title>{script}$y^$")
    fit = Fit(replace(draws, layout=layout, description=script, notes=(script,)), None)
    return fit, Page(render_report(fit))


def test_the_page_leads_with_the_verdict_and_the_table(awkward):
    fit, page = awkward
    order = ["summary", "effects", "cells", "variation", "hyperparameters", "diagnostics", "model"]
    assert [section["id"] for section in page.all("section")] == order
    tags = [tag for tag, _ in page.tags]
    assert tags.index("strong") < tags.index("table") < tags.index("img")
    assert fit.verdict.headline in page.text
    assert f"{fit.table()['variance_share'].iloc[0]:.1%}" in page.text
    assert all(name in page.text for name in fit.hyperparameters)


def test_the_page_needs_nothing_else_and_users_text_stays_text(awkward):
    _, page = awkward
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert all(link["href"].startswith("#") for link in page.all("a"))
    assert len(page.all("img")) == len(page.all("figcaption")) == 8
    for image in page.all("img"):
        assert b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert page.all("img")[1]["alt"] == "; ".join(["Effect of <b>\"'", *AWKWARD["a"]])
    assert page.text.count("<script>alert(1)</script>") == 5


def test_a_kind_of_fit_chooses_its_sections_and_doubt_is_plain_to_see():
    draws = made_fit().draws
    draws.hyperparameters["a.scale"][0] += 5
    page = Page(render_report(WithoutFigures(draws, None)))
    assert [section["id"] for section in page.all("section")] == ["summary", "diagnostics", "extra"]
    assert "<Extra>" in page.text and "More to say." in page.text and not page.all("img")
    assert "Do not trust" in page.text and "disagree on 'a.scale'" in page.text
    assert {"class": "verdict doubted"} in page.all("div")
    assert {"class": "flagged"} in page.all("tr")


def test_a_stored_truth_is_drawn_and_labels_the_page():
    draws = made_fit().draws
    draws = store_truth(draws, {"mean": draws.effects["mean"][0, 0]})
    chart = standard_sections(Fit(draws, None))["effects"].blocks[1]
    assert drawn(chart.draw().axes[0], "truth") is not None
    assert "Simulated data: y over t" in render_report(WithoutFigures(draws, None))


def test_every_figure_of_a_map_of_counts_with_covariates_can_be_made():
    fit = made_fit("scattered", family="poisson", covariates=True)
    blocks = [block for section in standard_sections(fit).values() for block in section.blocks]
    titles = [block.draw().get_suptitle() for block in blocks if isinstance(block, Chart)]
    assert len(titles) == len(fit.terms) + 5 and "Effect of a:smooth(z)" in titles


@pytest.mark.parametrize(
    ("values", "precision", "expected"),
    [
        ([1.23456, -0.0001], 0.05, ["1.235", "0.000"]),
        ([123456.0, -2345.0], 2000, ["123,500", "−2,300"]),
        ([1.2345e-9], 3e-10, ["1.23e−09"]),
        ([1.0], 0.0, ["1"]),
    ],
)
def test_numbers_show_as_many_digits_as_are_known(values, precision, expected):
    assert numbers(values, precision) == expected


def test_a_name_that_no_font_can_draw_is_spelt_in_the_caption():
    fit = made_fit(levels={"a": ["\U00013000", "x"], "b": [1, 2]})
    with patch.object(style, "_font_with", return_value=None):
        html = Chart(lambda: fit.plot_effects("a", select={"a": "\U00013000"}), "Caption.").html()
    assert "which are: Effect of a; \U00013000." in Page(html).text
