import jax
import numpy as np

from fanova_jax.effects.parameters import VarianceSums


def test_a_sets_mean_is_the_log_of_its_total_sd_and_the_shift_keeps_volumes(x64):
    totals = VarianceSums(np.array([[1.0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1]]))
    position = np.array([0.3, 5.0, -4.0, 1.2, -0.7, 0.1])
    logs = position + totals.shift(position)
    for members in totals.members > 0:
        total = np.linalg.norm(np.exp(logs[members]))
        np.testing.assert_allclose(np.log(total), position[members].mean())
    assert logs[1] == position[1]
    np.testing.assert_allclose(logs - totals.shift(logs), position)
    jacobian = np.eye(6) + jax.jit(jax.jacfwd(totals.shift))(position)
    np.testing.assert_allclose(np.linalg.det(jacobian), 1)
