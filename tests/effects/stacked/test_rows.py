import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.effects.gaussian.reduction import generic_cases, reduce_design
from fanova_jax.effects.stacked.rows import Contrasts, Strata
from tests.effects.designs import table

DATA = table({(0,): 3, (1,): 5, (2,): 5, (3,): 9})


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_covariates_unit_changes_neither_the_strata_nor_the_excess(unit):
    def laid_out(data):
        spec = fj.Anova("y ~ a * slope(age)", data, over="x", unit="rep", variance="constant").spec
        contrasts = Contrasts.of(spec, reduce_design(generic_cases(spec)))
        strata = Strata.of(contrasts, 5)
        return sorted(strata.df), contrasts.has_excess.sum(), contrasts.unevenness(len(spec.terms))

    plain, scaled = laid_out(DATA), laid_out(DATA.assign(age=unit * DATA["age"]))
    assert plain[:2] == scaled[:2] and plain[1] > 0
    np.testing.assert_allclose(plain[2], scaled[2], rtol=1e-6)
