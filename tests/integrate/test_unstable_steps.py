from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, decay, riccati

from benchmarks.instability import MODELS, RUINED, SOUND, runs
from jaxeis import Event, Scheme, SolveWarning, Status, get_scheme, solve, spectral_radius

EULER = Scheme([[1]], [[1]], [0])


def tracker(t, y, rate):
    return -rate * (y - jnp.cos(t)) - jnp.sin(t)


WAYS = {
    "scan": {"steps": 200},
    "on XLA, with steps left over": {"steps": 199, "native": False},
    "loop": {"steps": 200, "events": Event(lambda t, y, _: t - 9.99)},
    "pieces": {"dt": 0.05, "scheme": "accurate6", "jump_ts": np.arange(1, 20) / 2},
    "backward": {"steps": 200},
}


@pytest.mark.exhaustive(keep=["scan", "loop"])
@pytest.mark.parametrize("way", WAYS)
def test_each_unstable_lane_fails_by_itself(way):
    sign, rates = -1 if way == "backward" else 1, jnp.array([2.0, 60, 10, 1e4])
    found = jax.vmap(lambda x: solve(tracker, 1.0, 0.0, 10.0 * sign, args=sign * x, **WAYS[way]))(rates)
    assert found.status.tolist() == [Status.OK, Status.UNSTABLE] * 2
    assert_close(found.y[::2], np.cos(found.t[::2]), 1e-7)
    assert np.isnan(found.y[1::2]).all() and np.isfinite(found.last_y).all()


def test_the_scan_and_the_loop_end_on_the_same_last_state():
    scan, loop = (jax.jit(partial(solve, decay, 1.0, 0.0, 1.0, 20, EULER, 100.0, **x))() for x in ({}, {"dense": True}))
    assert scan.status == loop.status == Status.UNSTABLE
    assert_close([(x.last_t, x.last_y / 4.0**20) for x in (scan, loop)], [(1.0, 1.0)] * 2, 1e-12)


def test_the_warning_names_the_cures():
    with pytest.warns(SolveWarning, match="unstable.*more steps.*stiff=True"):
        assert not solve(tracker, np.float32(1), 0.0, 10.0, dt=0.05, args=40.0).ok


def test_eulers_method_on_a_circle_is_unstable_at_any_step():
    assert jax.jit(lambda: solve(decay, 1 + 0j, 0.0, 300.0, 1000, EULER, args=1j))().status == Status.UNSTABLE


def test_an_implicit_scheme_fails_only_outside_its_stable_sector():
    rates = jnp.array([4j, 1e6])
    assert (spectral_radius("peer6", -rates) > 1.02).tolist() == [True, False]

    def kicked(t, y, rate):
        return rate * (jnp.exp(-(((t - 100) / 3) ** 2)) - y)

    found = jax.vmap(lambda x: solve(kicked, 0j, 0.0, 1000.0, 1000, "peer6", args=x))(rates)
    assert found.status.tolist() == [Status.UNSTABLE, Status.OK]


@pytest.mark.exhaustive(keep=["options0"])
@pytest.mark.parametrize("options", [{}, {"checkpoint": True}])
def test_traced_coefficients_keep_their_states_and_their_gradient(options):
    def end(scheme):
        found = solve(decay, 1.0, 0.0, 1.0, 20, scheme, args=100.0, **options)
        return found.y, found.code

    (y, code), gradient = jax.jit(jax.value_and_grad(end, has_aux=True))(EULER)
    assert code == Status.UNSTABLE
    assert_close((y, gradient.B[0, 0]), (4.0**20, 20 * 5 * 4.0**19), 1e-12)


def test_a_failed_lane_leaves_the_gradient_of_a_shared_parameter_alone():
    def loss(factor):
        found = jax.vmap(lambda x: solve(decay, 1.0, 0.0, 1.0, 100, args=factor * x, native=True))(
            jnp.array([1.0, 1e9])
        )
        return jnp.where(found.ok, found.y, 0).sum()

    assert jax.grad(loss)(1.0) == pytest.approx(-np.exp(-1), rel=1e-9)


def test_a_solution_that_really_blows_up_is_not_blamed_on_the_steps():
    found = jax.vmap(lambda y0: solve(riccati, y0, 0.0, 2.0, 100, get_scheme("rk4")))(-np.linspace(0.7, 3, 16))
    assert (found.status == Status.NOT_FINITE).all()


@pytest.mark.exhaustive(keep=["spring", "resonance", "switched on"])
@pytest.mark.parametrize("name", sorted(set(MODELS) - {"early stiffness"}))
def test_sound_runs_pass_and_ruined_ones_fail(name):
    errors, codes = runs(MODELS[name], 200, ["accurate6", "dopri8"])
    assert (errors < SOUND).any() and not codes[errors < SOUND].any() and codes[errors > RUINED].all()
