import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, both_modes, circle, decay, oscillator

from jaxeis import Event, solve


@both_modes
def test_dense_output_is_right_within_the_span_and_nan_outside_it(mode):
    found, ts = solve(oscillator, circle(3.0), 3.0, 0.0, dense=True, **mode), np.linspace(0, 3, 12).reshape(3, 4)
    assert_close((found(ts), found(1.0)), (circle(ts), circle(1.0)), 1e-8)
    assert np.isnan(found([-0.01, 3.01])).all() and (found(3.0) == circle(3.0)).all()
    ends = found.step_ts[: found.steps]
    assert ends[-1] == 0 and (np.diff(ends) < 0).all() and np.isnan(found.step_ts[found.steps :]).all()


def test_dense_output_has_derivatives_across_a_jump_and_stops_at_an_event():
    def solved(rate, t):
        low = Event(lambda t, y, args: y - 0.2)
        found = solve(
            decay,
            1.0,
            0.0,
            9.0,
            args=rate,
            jump_ts=[1],
            on_jump=lambda i, y, args: 2 * y,
            events=low,
            dense=True,
            max_steps=299,
            scheme="cheap4",
            rtol=1e-10,
        )
        return found(t), found(np.array([1.0, 8.0]))

    (value, others), gradient = jax.value_and_grad(solved, (0, 1), has_aux=True)(1.0, 1.7)
    assert_close((value, *gradient, others[0]), (*(2 * np.exp(-1.7) * np.array([1, -1.7, -1])), 1 / np.e), 1e-8)
    assert np.isnan(others[1])


def test_mapped_dense_output_can_be_called_and_plain_output_says_why_not():
    rates = jnp.array([1.0, 2.0])
    found = jax.vmap(lambda rate: solve(decay, 1.0, 0.0, 1.0, args=rate, dense=True, max_steps=50))(rates)
    assert_close(found(np.array([0.2, 0.3, 0.4])), np.exp(-rates[:, None] * np.array([0.2, 0.3, 0.4])), 1e-7)
    with pytest.raises(ValueError, match="dense=True"):
        solve(decay, 1.0, 0.0, 1.0, args=1.0)(0.5)


@both_modes
def test_save_gives_any_pytree_with_its_derivative(mode):
    ts = np.array([0.0, 0.4, 1.0])

    def total(rate):
        found = solve(
            decay,
            np.ones(3),
            0.0,
            1.0,
            args=rate,
            ts=ts,
            save=lambda t, y, rate: {"flux": rate * y.mean(), "late": t > 0.5},
            **mode,
        )
        return found.ys["flux"].sum(), found.ys["late"]

    (value, late), gradient = jax.value_and_grad(total, has_aux=True)(2.0)
    assert_close((value, gradient), (2 * np.exp(-2 * ts).sum(), ((1 - 2 * ts) * np.exp(-2 * ts)).sum()), 1e-8)
    assert late.tolist() == [False, False, True]


def test_memory_with_save_does_not_follow_the_times():
    def memory(count):
        def run(y0):
            return solve(
                decay,
                y0,
                0.0,
                1.0,
                args=1.0,
                scheme="eis2",
                ts=np.linspace(0, 1, count),
                save=lambda t, y, args: y.mean(),
            ).ys

        return jax.jit(run).lower(jnp.ones(5000)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1000) < 1.1 * memory(10)


def test_the_first_step_may_be_given_and_rtol_may_differ_between_components():
    def f(t, y, args):
        return y * jnp.stack([0 * t, jnp.cos(5 * t)])

    loose, tight = (
        solve(f, np.ones(2), 0.0, 3.0, rtol=np.array([1e-3, x]), atol=0.0, first_dt=0.007, dense=True)
        for x in (1e-3, 1e-10)
    )
    assert tight.step_ts[0] == pytest.approx(0.007) and tight.steps > 3 * loose.steps
    assert tight.y[1] == pytest.approx(np.exp(np.sin(15) / 5), rel=1e-8)


def test_progress_is_shown_under_jit_and_vmap(capsys):
    ends = jax.jit(jax.vmap(lambda rate: solve(decay, 1.0, 0.0, 1.0, args=rate, progress=True).y))(jnp.array([1.0, 5]))
    jax.effects_barrier()
    shown = capsys.readouterr()
    assert_close(ends, np.exp([-1.0, -5]), 1e-7)
    assert "100%" in shown.err and shown.err.count("\n") == 1 and not shown.out
