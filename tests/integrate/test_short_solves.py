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


@pytest.mark.exhaustive(keep=["options0"])
@pytest.mark.parametrize("options", [{"steps": 1}, {"rtol": 1e-9}])
def test_the_gradient_of_a_control_loop(options):
    def end(gain, y0):
        def piece(y, _):
            return solve(lambda t, y, u: decay(t, y, 1.0) + u, y, 0.0, 0.05, args=-gain * y, **options).y, None

        return jax.lax.scan(piece, y0, length=20)[0]

    found = jax.grad(lambda gain: jax.vmap(end, (None, 0))(gain, jnp.array([1.0, 2.0])).sum())(2.0)
    lost = 1 - np.exp(-0.05)
    assert found == pytest.approx(-3 * 20 * lost * (1 - 3 * lost) ** 19, rel=1e-8)
