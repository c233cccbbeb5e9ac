import jax.numpy as jnp
import numpy as np
import pytest

from jaxeis import adams_bashforth, duhamel_error, get_scheme, growth_bound, multistep, solution_operator, solve


def growth(t):
    return np.exp(np.sin(t))


def test_duhamels_sum_is_the_error_of_a_solve():
    found = solve(lambda t, y, args: jnp.cos(t) * y, 1.0, 0.0, 2.0, steps=40, scheme="eis2", start=growth)
    history = duhamel_error("eis2", np.cos, growth, 0.0, 0.05, 40)
    np.testing.assert_allclose(history.error[-1], growth(found.block_times) - found.block, rtol=1e-7)


def test_the_solution_operator_is_a_power_for_a_constant_rate():
    scheme = get_scheme("eis3a")
    np.testing.assert_allclose(
        solution_operator(scheme, -2.0, 0.0, 0.1, 7), np.linalg.matrix_power(scheme.A - 0.2 * scheme.B, 7)
    )


@pytest.mark.parametrize("scheme, power", [("eis2", 1), ("eis3a", 1), ("butcher", 0), (adams_bashforth(3), 0)])
def test_only_an_inhibiting_step_shrinks_the_truncation_error(scheme, power):
    coarse, fine = (duhamel_error(scheme, -1.0, lambda t: np.exp(-t), 0.0, dt, 3).survival[0] for dt in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(power, abs=0.1)


def test_the_growth_bound_stays_bounded_only_for_a_stable_scheme():
    bound = growth_bound("eis2", -1.0, 0.0, 0.005, 200)
    assert bound.alpha == -1
    assert pytest.approx(np.linalg.norm(get_scheme("eis2").A, 2), rel=0.05) == bound.K
    assert growth_bound(multistep([5, -4], [2, 4]), -1.0, 0.0, 0.05, 20).K > 5**19
