from fanova_jax.display.report.answers import SHOWN_ROWS, answer_sections
from fanova_jax.display.report.blocks import Chart, Folded, Table
from tests.display.made import made_fit


def test_nothing_is_added_unasked():
    fit = made_fit()
    assert not any(section.blocks for section in answer_sections(fit, fit.ask()).values())


def test_the_pairs_of_thirty_levels_are_two_figures_and_a_short_table_with_the_rest_folded():
    fit = made_fit(levels={"a": range(30), "b": ["dry", "wet"]})
    _, *blocks = answer_sections(fit, fit.ask(pairwise="a"))["pairs"].blocks
    assert [type(block) for block in blocks] == [Chart, Chart, Table, Folded]
    assert [len(blocks[2].rows), len(blocks[3].block.rows)] == [SHOWN_ROWS, 435 - SHOWN_ROWS]
    assert blocks[3].html().startswith("<details><summary>423 more rows")
