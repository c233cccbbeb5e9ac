import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, both_modes, circle, oscillator, reciprocal, riccati, shared

from jaxeis import Status, adams_bashforth, load_scheme, solve


@both_modes
@pytest.mark.parametrize("backward", [False, True])
def test_ends_and_repeated_times_are_exact(mode, backward):
    ts = np.array([0, 0, 0.003, 1.1, 1.1, 1.1001, 2.999, 3, 3])[:: -1 if backward else 1]
    found = solve(oscillator, circle(ts[0]), ts[0], ts[-1], ts=ts, **mode)
    assert_close((found.ts, found.ys), (ts, circle(ts)), 1e-8)
    assert (found.ys[:2] == circle(ts[0])).all() and (found.ys[-2:] == found.y).all()


@pytest.mark.parametrize(
    "scheme, order",
    [("eis2", 3), ("butcher", 2), ("eis3c", 4), ("cheap4", 5), (adams_bashforth(3), 3), ("eEIS3s6p", 5)],
)
def test_output_between_steps_has_the_schemes_order(scheme, order):
    scheme = load_scheme(shared(f"published-schemes/{scheme}.mat")) if scheme == "eEIS3s6p" else scheme
    ts = np.linspace(0, 1, 1001)
    coarse, fine = (abs(solve(riccati, 1.0, 0, 1, n, scheme, ts=ts).ys - reciprocal(ts)).max() for n in (40, 80))
    assert np.log2(coarse / fine) > order - 0.35


@both_modes
def test_each_lane_has_its_own_times_and_bad_ones_fail_it_alone(mode):
    ts = jnp.array([[0.1, 0.2], [0.5, 2.0], [0.5, 2.1], [0.5, 0.4]])
    found = jax.vmap(lambda ts: solve(riccati, 1.0, 0.0, 2.0, ts=ts, **mode))(ts)
    assert_close(found.ys[:2], reciprocal(ts[:2]), 1e-8)
    assert found.status.tolist() == [Status.OK] * 2 + [Status.INVALID_INPUT] * 2
    assert np.isnan(found.ys[2:]).all()


def test_no_times_give_no_states():
    assert solve(oscillator, circle(0.0), 0, 1, steps=5, ts=[]).ys.shape == (0, 2)
