"""The tables of W7 that no file holds as they are. Each takes the data's folder, and `toy`."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.workloads.parts import draw_fields, read

RINGS = np.linspace(0, 100, 11)
SITES, TRIALS, VISITS = 200, 20, 6


def pair_counts(folder: Path, toy: bool) -> pd.DataFrame:
    """Pairs of an alpha and a delta cell in each image and ring of 10 µm."""
    cells, rings = read(folder, "diabetes_cells").groupby("imageID"), []
    for image in read(folder, "diabetes_images").itertuples():
        seen = cells.get_group(image.imageID)
        alpha, delta = (seen.loc[seen["cellType"] == n, ["x", "y"]] for n in ("alpha", "delta"))
        if pairs := len(alpha) * len(delta):
            columns = {"image": image.imageID, "stage": image.stage, "r": RINGS[1:] - 5}
            columns["pairs"] = np.histogram(cdist(alpha, delta), RINGS)[0]
            columns["chance"] = np.log(pairs * np.diff(nearer_than(RINGS, image.w, image.h)))
            rings.append(pd.DataFrame(columns))
    return pd.concat(rings)


def nearer_than(r: np.ndarray, width: float, height: float) -> np.ndarray:
    """The chance that two uniform points of a rectangle are, for r up to its shorter side."""
    area = width * height
    return (np.pi * area * r**2 - 4 / 3 * (width + height) * r**3 + r**4 / 2) / area**2


def trials(subjects: int, folder: Path, toy: bool) -> pd.DataFrame:
    """Simulated: two groups of subjects, each with 20 curves of 200 sites."""
    subjects, sites = (subjects // 25 + 4, 12) if toy else (subjects, SITES)
    random, t = np.random.default_rng(0), np.linspace(0, 1, sites)
    subject = np.arange(subjects).repeat(TRIALS)
    y = draw_fields(random, t[:, None], subjects, 2.5, 1.0, 0.3)[subject]
    y += draw_fields(random, t[:, None], len(subject), 1.5, 0.5, 0.15)
    y += _mean(t, subject[:, None] % 2) + 0.1 * random.normal(size=y.shape)
    curve, site = np.indices(y.shape).reshape(2, -1)
    labels = {"group": subject[curve] % 2, "subject": subject[curve], "trial": curve % TRIALS}
    return pd.DataFrame(labels | {"t": t[site], "y": y.ravel().round(4)})


def visits(people: int, folder: Path, toy: bool) -> pd.DataFrame:
    """Simulated: two groups of people, each seen six times, at times that nobody else shares."""
    people, random = people // 250 + 10 if toy else people, np.random.default_rng(0)
    t = np.sort(random.random((people, VISITS)))
    y = np.vstack([draw_fields(random, times[:, None], 1, 1.5, 1.0, 0.4) for times in t])
    person = np.indices(t.shape)[0]
    y += _mean(t, person % 2) + 0.3 * random.normal(size=y.shape)
    columns = {"group": person % 2, "person": person, "t": t, "y": y.round(4)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _mean(t: np.ndarray, group: np.ndarray) -> np.ndarray:
    return 3 * np.sin(5 * t) + group * np.exp(-(((t - 0.4) / 0.1) ** 2))
