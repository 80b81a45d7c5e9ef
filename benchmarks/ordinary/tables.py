"""The tables of W7 that no file holds as they are. Each takes the data's folder, and `toy`."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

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
            columns = {"image": image.imageID, "stage": image.stage, "donor": image.case}
            columns["r"] = RINGS[1:] - 5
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
    return _long(group=person % 2, person=person, t=t, y=y.round(4))


def _mean(t: np.ndarray, group: np.ndarray) -> np.ndarray:
    return 3 * np.sin(5 * t) + group * np.exp(-(((t - 0.4) / 0.1) ** 2))


def uneven_totals(level_sd: float, folder: Path, toy: bool) -> pd.DataFrame:
    """Simulated: two groups of curves of 20 counts, whose efforts give totals of 5 to 50,000."""
    units, random, t = 8 if toy else 200, np.random.default_rng(0), np.linspace(0, 1, 20)
    unit, level = np.indices((units, len(t)))[0], level_sd * random.normal(size=(units, 1))
    shape = _mean(t, unit % 2) / 3 + draw_fields(random, t[:, None], units, 1.5, 0.3, 0.3)
    effort = random.permutation(np.geomspace(5, 50_000, units))[:, None] / len(t)
    count = random.poisson(effort * np.exp(shape + level))
    return _long(group=unit % 2, unit=unit, t=t, log_effort=np.log(effort), count=count)


def binary_visits(folder: Path, toy: bool) -> pd.DataFrame:
    """Simulated: two arms of people with five binary visits each, and very different odds."""
    people, random, visit = 20 if toy else 600, np.random.default_rng(0), np.arange(5.0)
    person = np.indices((people, len(visit)))[0]
    odds = 0.5 - (0.2 + 0.25 * (person % 2)) * visit + 1.5 * random.normal(size=(people, 1))
    odds += draw_fields(random, visit[:, None], people, 1.5, 0.7, 2.0)
    return _long(arm=person % 2, person=person, visit=visit, ill=random.binomial(1, expit(odds)))


def regions(folder: Path, toy: bool) -> pd.DataFrame:
    """Simulated: 60 random regions by 3 kinds, with negative binomial counts over 15 years."""
    count, random, year = 5 if toy else 60, np.random.default_rng(0), np.arange(2001.0, 2016)
    region, kind, _ = np.indices((count, 3, len(year)))

    def fields(many: int, scale: float, length: float) -> np.ndarray:
        return draw_fields(random, year[:, None], many, 1.5, scale, length)

    log_mean = 3 + fields(3, 0.5, 8.0)[None] + fields(count, 0.8, 15.0)[:, None]
    log_mean += fields(3 * count, 0.3, 5.0).reshape(region.shape)
    cases = random.poisson(np.exp(log_mean) * random.gamma(10.0, 0.1, region.shape))
    return _long(region=region, kind=kind, year=year, cases=cases)


def _long(**columns: np.ndarray) -> pd.DataFrame:
    full = zip(columns, np.broadcast_arrays(*columns.values()), strict=True)
    return pd.DataFrame({name: values.ravel() for name, values in full})
