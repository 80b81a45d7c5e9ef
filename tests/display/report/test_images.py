import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread

from fanova_jax.display.report.images import opaque_png


def test_the_pixels_are_those_that_matplotlib_saves():
    figure = Figure(figsize=(2.33, 1.71), facecolor="white")
    axes = figure.subplots()
    axes.imshow(np.random.default_rng(0).random((5, 7)))
    axes.plot([0, 6], [0, 4], color="red", alpha=0.4)
    figure.savefig(theirs := io.BytesIO(), format="png", dpi=160)
    theirs.seek(0)
    ours = imread(io.BytesIO(opaque_png(figure, 160)))
    np.testing.assert_array_equal(ours, imread(theirs)[..., :3])
