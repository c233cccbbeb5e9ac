"""Models whose difficulty the solver has to notice by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close

from jaxeis import SolveWarning, Status, odeint, solve


def test_a_step_in_f_is_crossed_in_float32():
    with jax.enable_x64(False):
        found = solve(lambda t, y, args: jnp.where(t > 10, 100.0, 0.0) - y, 0.0, 0.0, 20.0).y
        ys = odeint(lambda y, t: jnp.where(t > 1, 1.0, 0.0) - y, 0.0, jnp.array([0.0, 2.0]))
    assert_close((found, ys[1]), (100 - 100 * np.exp(-10), 1 - np.exp(-1)), 2e-5)


def test_a_pole_is_not_crossed_as_if_it_were_a_step():
    with jax.enable_x64(False):
        found = jax.vmap(lambda power: solve(lambda t, y, p: abs(t - 1.1) ** -p, 0.0, 0.0, 2.0, args=power))(
            jnp.array([1.0, 2])
        )
    assert not found.ok.any()


def test_a_daily_cycle_is_not_aliased_over_any_number_of_days():
    days = jnp.arange(1.0, 100.0)
    found = jax.vmap(lambda end: solve(lambda t, y, args: jnp.maximum(0, -jnp.cos(2 * jnp.pi * t)), 0.0, 0.0, end).y)(
        days
    )
    assert_close(found, days / np.pi, 1e-4)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.exhaustive(keep=["grad"])
def test_a_derivative_at_or_near_rest_is_right_while_another_part_moves(derivative):
    def end(push, start, drift):
        def f(t, y, push):
            return jnp.stack([y[1], push - jnp.sin(y[0]) - 0.2 * y[1], -drift * y[2]])

        return solve(f, jnp.stack([start, 0, 1]), 0.0, 30.0, args=push, rtol=1e-10).y[0]

    found = jax.vmap(derivative(end), (None, 0, 0))(0.0, jnp.array([0, 1e-9, 0]), jnp.array([0, 0, 0.01]))
    assert_close(found, np.full(3, 1 - expm(30 * np.array([[0, 1], [-1, -0.2]]))[0, 0]), 1e-8)


def test_a_start_may_be_faster_than_any_fraction_of_the_span():
    found = jax.vmap(lambda k: solve(lambda t, y, k: k / y, 1e6, 0.0, 1.0, args=k).y)(jnp.array([1e42, 1e100]))
    assert_close(found, np.sqrt([2e42, 2e100]), 1e-6)


def test_dry_friction_is_called_chatter():
    with pytest.warns(SolveWarning, match="Event"):
        found = solve(
            lambda t, y, args: jnp.stack([y[1], -y[0] - 0.1 * jnp.sign(y[1])]), np.array([1.05, 0.0]), 0.0, 40.0
        )
    assert found.status == Status.CHATTER and found.evals < 30_000
