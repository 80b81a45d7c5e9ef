"""A remedy is one that can be followed, and is not in force already."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.cli import with_flags
from fanova_jax.cli.arguments import make_parser
from fanova_jax.cli.options import solver
from fanova_jax.kernels import Matern
from fanova_jax.posterior.checks.dispersion import other_family
from fanova_jax.posterior.checks.leakage import more_flexible
from fanova_jax.posterior.diagnostics.approximation import spectral_remarks
from fanova_jax.posterior.summary import Posterior
from tests.posterior.made import made_draws
from tests.tiny import tiny_model


@pytest.mark.parametrize(
    ("kernel", "advised", "not_advised"),
    [
        (Matern(1.5), "--nu free", "already"),
        (Matern(nu=None), "Matern() + Matern()", "--nu free"),
        (Matern() + Matern(), "transform the response", "Matern"),
    ],
)
def test_a_kernel_gets_the_next_step(kernel, advised, not_advised):
    advice = more_flexible("g", tiny_model(kernel=kernel).spec.terms[1].kernel)
    assert advised in advice and not_advised not in advice


@pytest.mark.parametrize(
    ("family", "data", "advised"),
    [
        ("poisson", "regular", set()),
        ("poisson", "spread", {"negbin"}),
        ("poisson", "zeros", {"negbin", "zip"}),
        ("negbin", "spread", set()),
        ("negbin", "zeros", {"zip"}),
        ("binomial", "zeros", set()),
    ],
)
def test_another_family_is_advised_only_where_it_is_wider(family, data, advised):
    random = np.random.default_rng(0)
    y = {
        "regular": random.binomial(25, 0.8, 500),
        "spread": 1 + random.negative_binomial(5, 0.2, 500),
        "zeros": random.poisson(20, 500) * (random.random(500) < 0.7),
    }[data]
    advice = other_family(family, y, random.poisson(20, (99, 500)))
    assert set(re.findall("negbin|zip", advice)) == advised
    assert ("vary less" in advice) == (data == "regular")


def test_stuck_chains_are_not_told_to_run_longer():
    draws = made_draws(draws=1000)
    draws.hyperparameters["a.scale"].values[:] += 10.0 * np.arange(4)[:, None]
    problems = " ".join(Posterior(replace(draws, run={"method": "nuts"})).verdict.problems)
    assert "too slowly for more draws" in problems and "draws=" not in problems
    assert "nuts" not in problems


@pytest.mark.parametrize(("method", "thinning"), [("nuts", 8), ("metropolis", 2), ("gibbs", 4)])
def test_advised_draws_are_enough_without_the_thinning(method, thinning):
    draws = made_draws(draws=80)
    posterior = Posterior(replace(draws, run={"method": method, "thinning": thinning}))
    advised = int(re.search(r"draws=(\d+)", problem := posterior.verdict.problems[-1])[1])
    effective = int(re.search(r"as few as (\d+)", problem)[1])
    assert effective * advised / (80 * thinning) >= 400


def test_the_advice_on_padding_is_more_and_parses_as_flags():
    sites, tight = np.arange(20.0)[:, None], fj.Spectral(padding=0.1)
    (doubt,) = spectral_remarks(
        tight, tight.prepare(sites, []), {"mean": Matern(1.5, 1.0, 6.0)}, {}, sites
    )[1]
    flags = shlex.split(re.search(r"\((--padding .*?)\)", doubt)[1])
    chosen = solver(make_parser().parse_args(["demo", *flags]))
    assert (chosen.padding, chosen.basis) == (0.2, None) and "Spectral(padding=0.2)" in doubt


def test_the_terminal_adds_the_flags():
    message = 'Use solver="vecchia", or draws=300.'
    assert with_flags(message) == f"{message} (As flags: --solver vecchia, --draws 300.)"
    assert with_flags("Give Matern(nu=None) or --nu free.").endswith("free.")
    assert with_flags("Write over=['lon', 'lat'].").endswith("--over lon lat.)")


def test_two_problems_do_not_give_opposite_advice():
    draws = made_draws(draws=1000)
    scale = draws.hyperparameters["a.scale"].values
    scale += 0.25 * scale.std() * np.arange(4)[:, None]
    first, second = Posterior(
        replace(draws, run={"method": "nuts", "thinning": 8})
    ).verdict.problems
    assert "R-hat reaches 1.0" in first and "more draws" not in first
    assert "too slowly for more draws" in second
