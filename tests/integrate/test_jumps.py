from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, decay

from jaxeis import Status, solve

every_pace = pytest.mark.parametrize("mode", [{"rtol": 1e-10}, {"dt": 0.05}], ids=["adaptive", "equal"])


class Regimen(NamedTuple):
    rate: float
    times: jax.Array
    doses: jax.Array


TS = np.array([0.0, 1.0, 1.5, 4.0])


def dosed(regimen, **mode):
    def give(i, y, regimen):
        return y + regimen.doses[i]

    return solve(
        lambda t, y, r: -r.rate * y, 1.0, 0.0, 4.0, args=regimen, jump_ts=regimen.times, on_jump=give, ts=TS, **mode
    )


def superposed(regimen):
    since = TS[:, None] - jnp.where(jnp.isfinite(regimen.times), regimen.times, 9)
    given = (since > 0) & (regimen.times >= 0)
    return jnp.exp(-regimen.rate * TS) + jnp.where(given, regimen.doses * jnp.exp(-regimen.rate * since), 0).sum(1)


@pytest.mark.parametrize(
    "mode, derivative",
    [
        ({"rtol": 1e-10}, jax.jacrev),
        ({"rtol": 1e-10}, jax.jacfwd),
        ({"dt": 0.05}, jax.jacrev),
    ],
    ids=["reverse", "forward", "equal"],
)
@pytest.mark.exhaustive(keep=["reverse"])
def test_doses_and_their_derivatives_match_the_closed_form_in_lanes(mode, derivative):
    # Out of order, repeated, on both ends, on an output time, outside the span, and padded.
    times = jnp.array([[2.5, 0.0, 1.0, 2.5, 4.0], [0.3, 3.1, -1.0, jnp.inf, 7.0]])
    regimens = Regimen(jnp.array([0.7, 1.3]), times, jnp.arange(1.0, 11.0).reshape(2, 5))

    def both(function):
        return jax.jit(jax.vmap(derivative(lambda r: ((ys := function(r))[2:], ys), has_aux=True)))(regimens)

    assert_close(both(lambda r: dosed(r, **mode).ys), both(superposed), 1e-8)


def test_repeated_jumps_apply_in_the_order_given_also_backward():
    def act(i, y, args):
        return jnp.where(i == 0, y + 1, 2 * y)

    assert solve(decay, 1.0, 2.0, 0.0, args=0.0, jump_ts=[1, 1], on_jump=act).y == 4


@every_pace
def test_a_short_pulse_is_found_and_has_a_derivative_in_its_length(mode):
    def total(end):
        def f(t, y, end):
            return jnp.where((t >= 5) & (t < end), 10.0, 0.0)

        return solve(f, 0.0, 0.0, 24.0, args=end, jump_ts=[5, end], **mode).y

    assert_close(jax.value_and_grad(total)(5.01), (0.1, 10.0), 1e-10)


@pytest.mark.parametrize("x64", [True, False])
def test_a_held_input_is_right_and_cheap(x64):
    inputs, y = np.sin(np.arange(200.0) ** 2), 0.0
    for u in inputs:
        y = u + (y - u) * np.exp(-0.1)

    def f(t, y, inputs):
        return inputs[jnp.floor(t / 0.1).astype(int)] - y

    with jax.enable_x64(x64):
        found = solve(f, 0.0, 0.0, 20.0, args=inputs, jump_ts=0.1 * np.arange(1, 200), rtol=1e-6)
    assert found.y == pytest.approx(y, abs=3e-6) and found.evals <= 12 * 200


def test_a_scheme_with_no_R_takes_one_step_for_each_held_input():
    def f(t, y, inputs):
        return inputs[jnp.floor(t).astype(int)]

    found = solve(f, 0.0, 0.0, 10.0, dt=1.0, scheme="eis2", args=np.arange(10.0), jump_ts=np.arange(1, 10), ts=[2.5])
    assert_close((found.y, found.ys[0], found.steps), (45.0, 2.0, 10), 1e-12)


def test_a_number_of_steps_is_shared_out_among_the_pieces():
    found = solve(lambda t, y, _: jnp.where(t < 1, -y, y), 1.0, 0.0, 4.0, steps=40, jump_ts=[1.0])
    assert found.y == pytest.approx(np.exp(2), rel=1e-7) and 40 <= found.steps <= 42


def test_a_traced_nan_among_the_jumps_fails_its_own_lane():
    found = jax.vmap(lambda t: solve(decay, 1.0, 0.0, 1.0, args=1.0, jump_ts=t[None]))(jnp.array([0.5, jnp.nan]))
    assert found.status.tolist() == [Status.OK, Status.INVALID_INPUT]
