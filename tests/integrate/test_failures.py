"""Where a failed solve stopped, and how it says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, decay

from jaxeis import Event, SolveWarning, Status, solve


def ends_at(t, y, edge):
    """y = t, for as long as f is defined."""
    return 1 + 0 * jnp.sqrt(edge - t)


WAYS = {
    "adaptive": {},
    "stiff": {"stiff": True},
    "scan": {"steps": 200},
    "scan with output": {"steps": 200, "ts": [0.5, 2.0]},
    "equal steps in the loop": {"steps": 200, "native": True},
    "implicit scan": {"steps": 200, "stiff": True},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.exhaustive(keep=["adaptive", "scan with output", "equal steps in the loop"])
def test_the_last_time_and_state_are_finite_in_every_lane(way):
    found = jax.vmap(lambda edge: solve(ends_at, 0.0, 0.0, 2.0, args=edge, **WAYS[way]))(jnp.array([0.7, 3.0, -1.0]))
    assert found.ok.tolist() == [False, True, False] and np.isnan(found.y[::2]).all() and np.isnan(found.t[::2]).all()
    assert_close(found.last_t, np.array([0.69, 2, 0]), 0.011)
    assert_close(found.last_y, found.last_t, 1e-9)


def test_the_warning_gives_the_time_of_a_blow_up():
    with pytest.warns(SolveWarning, match=r"stopped at t = (0\.99999|1\.0000|1\.$)"):
        found = solve(lambda t, y, _: y * y, 1.0, 0.0, 2.0)
    assert found.last_t == pytest.approx(1, abs=1e-6) and 1e6 < found.last_y < np.inf


def test_after_a_success_they_are_the_end_with_its_derivative():
    def last(rate):
        found = solve(decay, 1.0, 0.0, 5.0, args=rate, events=Event(lambda t, y, _: y - 0.5))
        return found.last_t + found.last_y

    assert_close(jax.value_and_grad(last)(1.0), (np.log(2) + 0.5, -np.log(2)), 1e-6)


def thrown(edge):
    return solve(ends_at, 0.0, 0.0, 2.0, args=edge, throw=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda edge: thrown(edge).y,
        jax.jit(lambda edge: thrown(edge).steps),
        jax.jit(lambda edge: jax.vmap(thrown)(jnp.stack([3.0, edge])).last_t),
        jax.jit(jax.grad(lambda edge: thrown(edge).y)),
    ],
    ids=["eager", "jit", "vmap", "grad"],
)
def test_throw_raises_with_the_cause_and_the_time(call):
    assert np.isfinite(call(3.0)).all()
    with pytest.raises((RuntimeError, ValueError), match=r"(?s)not finite.*t = 0\.(7|6999)"):
        jax.block_until_ready(call(0.7))


def test_a_step_size_with_traced_ends_has_a_default_limit():
    def end(t1, dt):
        found = solve(decay, 1.0, 0.0, t1, args=1.0, dt=dt)
        return found.y, found.code

    assert jax.jit(jax.grad(end, has_aux=True))(1.0, 0.1)[0] == pytest.approx(-np.exp(-1), rel=1e-6)
    assert jax.jit(end)(1.0, 1e-6)[1] == Status.MAX_STEPS


@pytest.mark.parametrize("options", [{}, {"stiff": True, "ts": [0.5]}, {"steps": 3}])
@pytest.mark.exhaustive(keep=["options0"])
def test_no_lanes_give_empty_results(options):
    end = jax.value_and_grad(lambda rate: solve(decay, 1.0, 0.0, 1.0, args=rate, **options).y)
    assert [x.shape for x in jax.vmap(end)(jnp.zeros(0))] == [(0,), (0,)]
