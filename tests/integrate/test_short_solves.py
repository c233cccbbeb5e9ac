from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, circle, decay, oscillator

from jaxeis import convergence, solve


@pytest.mark.exhaustive(keep=["options0-7", "options3-70"])
@pytest.mark.parametrize(
    "options, evals",
    [
        ({"steps": 1}, 7),
        ({"dt": 0.025}, 1 + 4 * 6),
        ({"steps": 6}, 1 + 6 * 6),
        ({"dt": 0.01, "jump_ts": np.arange(1, 10) / 100}, 10 * 7),
        ({"steps": 7}, 25 + 7 * 6),
        ({"steps": 1, "scheme": "accurate6"}, 25 + 6),
    ],
)
def test_a_few_steps_need_no_start(options, evals):
    found = solve(oscillator, circle(0.0), 0.0, 0.1, **options)
    assert found.evals == evals
    assert_close(found.y, circle(0.1), 1e-9)


def test_a_sweep_keeps_one_scheme():
    counts = np.array([2, 4, 8])
    mapped = jax.vmap(lambda n: solve(oscillator, circle(0.0), 0.0, 1.0, n, max_steps=8).evals)(counts)
    study = convergence(oscillator, circle(0.0), 0.0, 1.0, counts, exact=circle)
    assert mapped.tolist() == study.evals.tolist() == (25 + 6 * counts).tolist()


def test_a_short_span_takes_one_attempt_unless_f_reads_the_time():
    starts = jnp.array([[1.0, 0], [-2, 3], [0, 0]])
    found = jax.vmap(lambda y0: solve(oscillator, y0, 0.0, 0.05, rtol=1e-8))(starts)
    assert (found.evals == 2 + 11).all()
    assert_close(found.y[0], circle(0.05), 1e-10)
    pulse = solve(lambda t, y, _: jnp.where(abs(t - 0.03) < 0.003, 1.0, 0.0) - y, 1.0, 0.0, 0.05, rtol=1e-8)
    assert pulse.y == pytest.approx(np.exp(-0.05) + np.exp(-0.017) - np.exp(-0.023), rel=1e-6)


def spring(t, y, stiffness):
    return jnp.stack([y[1], -stiffness * jnp.sin(y[0])])


@pytest.mark.exhaustive(keep=["None"])
@pytest.mark.parametrize("native", [None, False])
def test_one_attempt_ahead_of_the_loop_gives_what_the_loop_gives(native):
    """Output times keep a solve in the loop, on the same steps."""

    def piece(ts, y0, stiffness, t1):
        found = solve(spring, y0, 0.0, t1, args=stiffness, rtol=1e-7, ts=ts, native=native)
        return jnp.where(found.ok, (found.y**2).sum() + found.block.sum(), 0), (found.evals, found.code, found.dt)

    ahead, within = (
        jax.jit(jax.vmap(jax.value_and_grad(partial(piece, ts), (0, 1, 2), has_aux=True))) for ts in (None, [0.0])
    )
    random, count = np.random.default_rng(0), 37
    short = random.uniform(-1, 1, (count, 2)), random.uniform(1, 2, count), np.resize([0.05, -0.03], count)
    assert (ahead(*short)[0][1][0] == 2 + 11).all()
    # The last lane is short too; or long; or fails; or is at rest, with a derivative that oscillates many times.
    for last in ([[1, 0], 1, 0.05], [[1, 0], 1, 9.0], [[np.nan, 0], 1, 0.05], [[0, 0], 1e5, 0.05]):
        lanes = [np.concatenate([x[:-1], [own]]) for x, own in zip(short, last)]
        for found, wanted in zip(*(jax.tree.leaves(run(*lanes)) for run in (ahead, within))):
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def test_an_attempt_that_fails_is_seen_once_by_an_f_with_effects():
    calls = []

    def f(t, y, _):
        jax.debug.callback(calls.append, y)
        return -y

    found = jax.block_until_ready(jax.jit(lambda y0: solve(f, y0, 0.0, 5.0, first_dt=5.0))(1.0))
    jax.effects_barrier()
    assert len(calls) == found.evals


def test_a_short_span_at_rest_has_the_derivatives_of_its_oscillation():
    def end(y0, rate):
        return solve(lambda t, y, _: 1j * rate * y, y0 + 0j, 0.0, 0.05, rtol=1e-9).y.real

    for rate in (0.3, 400.0):
        assert jax.jit(jax.grad(end))(0.0, rate) == pytest.approx(np.cos(0.05 * rate), abs=1e-7)


@pytest.mark.parametrize("options", [{"steps": 1}, {"rtol": 1e-9}])
def test_the_gradient_of_a_control_loop(options):
    def end(gain, y0):
        def piece(y, _):
            return solve(lambda t, y, u: decay(t, y, 1.0) + u, y, 0.0, 0.05, args=-gain * y, **options).y, None

        return jax.lax.scan(piece, y0, length=20)[0]

    found = jax.grad(lambda gain: jax.vmap(end, (None, 0))(gain, jnp.array([1.0, 2.0])).sum())(2.0)
    lost = 1 - np.exp(-0.05)
    assert found == pytest.approx(-3 * 20 * lost * (1 - 3 * lost) ** 19, rel=1e-8)
