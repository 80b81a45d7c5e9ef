"""The stacked sampler, with its latent variables, against NUTS on the model without any."""

import jax
import numpy as np
import pytest
from scipy import stats

import fanova_jax as fj
from fanova_jax.compiling import call_compiled
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.inference.metropolis.mode import Mode
from fanova_jax.inference.metropolis.stacked import StackedProbe
from tests.effects.spread.made import curves
from tests.inference.agreement import assert_fits_agree

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def unequal_groups():
    return fj.Anova("y ~ g", curves((6, 16), effect=6).drop([3, 70]), over="x", unit="rep")


def with_a_covariate():
    """Age has an effect, and differs between the groups."""
    data = curves((6, 16), effect=6).drop([3, 70])
    data["age"] = np.cos(data["rep"]) + (data["g"] == "b")
    data["y"] += 3 * data["age"]
    return fj.Anova("y ~ g", data, over="x", unit="rep", trend="1 + age")


def unequal_visits():
    """Subjects with one to four curves each, in groups of 7 and 13."""
    people, trials = (
        curves((7, 13), groups=(1, 1), effect=2),
        curves((40, 40), groups=(1, 1), seed=1),
    )
    data = people.loc[people.index.repeat(4)].rename(columns={"rep": "subject"})
    data = data.assign(rep=np.tile(np.arange(4), len(people))).sort_values(["subject", "rep", "x"])
    data["y"] += trials["y"].to_numpy() / 2
    data = data[data["rep"] <= data["subject"] % 4].reset_index(drop=True).drop([2, 50, 51])
    return fj.Anova("y ~ g + (1 | subject)", data, over="x", unit="rep")


@pytest.mark.slow
@pytest.mark.parametrize("make", [unequal_groups, with_a_covariate, unequal_visits])
def test_the_default_model_agrees_with_a_long_nuts_run_and_resumes(make, tmp_path):
    model, settings = make(), {"draws": 4000, "progress": False}
    program = model.computation.sampling.stacking.model.program
    assert program.gaps and len(program.density.roots) == 1 + (make is unequal_visits)
    ours, again = (model.fit(checkpoint=tmp_path / "steps", **settings) for _ in range(2))
    np.testing.assert_array_equal(ours.effect("g"), again.effect("g"))
    assert_fits_agree(ours, model.fit(method="nuts", **settings))


@pytest.mark.slow
def test_a_step_is_a_pure_function_of_its_key(x64):
    model = unequal_groups().computation.sampling.stacking.model
    theta = call_compiled(ParameterSpace.start, model.space, {})
    sampler = StackedProbe(None, model).sampler_about(Mode(theta, np.eye(len(theta)) / 100))

    def step(sampler, program, position, key):
        return sampler.step(program, key, sampler.init(program, position))[1].outputs.fields

    first, again, other = (
        call_compiled(step, sampler, model.program, (theta, model.start), jax.random.key(seed))
        for seed in (0, 0, 1)
    )
    assert np.isfinite(first).all() and np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_drivers_random_numbers_follow_their_keys_and_are_never_used_twice(x64):
    model = unequal_groups().computation.sampling.stacking.model
    size = model.space.size
    sampler = StackedProbe(None, model).sampler_about(Mode(np.zeros(size), np.eye(size)))

    def numbers(chain, first):
        keys = np.array([[chain, first + step] for step in range(sampler.length)], np.uint32)
        noise = sampler.noises(keys, 8)
        return np.concatenate([noise.sweep.ravel(), noise.renewal.ravel()])

    np.testing.assert_array_equal(numbers(1, 0), numbers(1, 0))
    every = np.concatenate([numbers(1, 0), numbers(1, 8), numbers(2, 0)])
    assert len(np.unique(every)) == len(every)
    assert stats.kstest(every, "norm").pvalue > 0.001
