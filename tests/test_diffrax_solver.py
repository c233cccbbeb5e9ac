import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from support import assert_close, circle, decay, oscillator, reciprocal, riccati

from jaxeis.diffrax import EIS


def diffeqsolve(f, y0, t0, t1, dt0, scheme=None, **options):
    return diffrax.diffeqsolve(diffrax.ODETerm(f), EIS(scheme), t0, t1, dt0, jnp.asarray(y0), **options)


def test_it_keeps_the_order_when_dt0_does_not_fit():
    errors = [abs(diffeqsolve(riccati, 1.0, 0.0, 1.0, 1 / n, "eis3a").ys[0] - 0.5) for n in (40.3, 81.3)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("last", [0.3, 1e-9])
def test_a_clipped_last_step_and_a_sudden_long_one_are_right(last):
    ts = np.cumsum([0, 1e-4, *[0.05] * 20, 0.05 * last])
    found = diffeqsolve(riccati, 1.0, 0.0, ts[-1], None, stepsize_controller=diffrax.StepTo(ts))
    assert found.ys[0] == pytest.approx(reciprocal(ts[-1]), abs=1e-11)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.exhaustive(keep=["-1"])
def test_saveat_interpolates_at_full_accuracy(direction):
    ts = direction * np.linspace(0, 3, 17)
    found = diffeqsolve(oscillator, circle(0.0), 0.0, ts[-1], direction * 0.1, saveat=diffrax.SaveAt(ts=ts, dense=True))
    assert_close((found.ys, found.evaluate(direction * 1.234)), (circle(ts), circle(direction * 1.234)), 1e-10)


def test_an_event_is_located():
    event = diffrax.Event(lambda t, y, args, **_: y[0], optimistix.Newton(1e-12, 1e-12))
    assert diffeqsolve(oscillator, circle(0.0), 0.0, 5.0, 0.1, event=event).ts[0] == pytest.approx(np.pi / 2, abs=1e-10)


@pytest.mark.exhaustive
def test_the_default_adjoint_works_in_uneven_lanes():
    def end(rate, t1):
        return diffeqsolve(decay, 1.0, 0.0, t1, 0.02, "cheap4", args=rate).ys[0]

    t1 = jnp.array([0.5, 2.0])
    assert_close(jax.vmap(jax.grad(end), (None, 0))(1.0, t1), -t1 * np.exp(-t1), 1e-7)


@pytest.mark.parametrize(
    "adjoint, derivative",
    [
        (diffrax.ForwardMode(), jax.jacfwd),
        (diffrax.DirectAdjoint(), jax.grad),
    ],
)
@pytest.mark.exhaustive(keep=["adjoint0-jacfwd"])
def test_the_other_adjoints_work(adjoint, derivative):
    found = derivative(lambda rate: diffeqsolve(decay, 1.0, 0.0, 1.0, 0.02, "eis3a", args=rate, adjoint=adjoint).ys[0])
    assert found(jnp.array(1.0)) == pytest.approx(-np.exp(-1), rel=1e-6)


@pytest.mark.exhaustive
def test_it_can_be_resumed_in_the_other_direction():
    out = diffeqsolve(decay, 1.0, 0.0, 1.0, 0.1, args=1.0, saveat=diffrax.SaveAt(t1=True, solver_state=True))
    back = diffeqsolve(decay, out.ys[0], 1.0, 0.0, -0.1, args=1.0, solver_state=out.solver_state)
    assert back.ys[0] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-10])
@pytest.mark.exhaustive(keep=["1e-10"])
def test_it_meets_a_pid_controllers_tolerance_across_its_jumps(tolerance):
    controller = diffrax.PIDController(tolerance, tolerance, jump_ts=[5.0, 5.1])

    def f(t, y, args):
        return jnp.where((t >= 5) & (t < 5.1), 10.0, 0.0) - y

    found = diffeqsolve(f, 1.0, 0.0, 6.0, None, stepsize_controller=controller)
    assert abs(found.ys[0] - np.exp(-6) - 10 * (np.exp(-0.9) - np.exp(-1))) < 3 * tolerance
    assert found.stats["num_steps"] < 100


def test_what_it_cannot_serve_is_refused():
    noise = diffrax.ControlTerm(riccati, diffrax.VirtualBrownianTree(0, 1, 1e-3, (), jax.random.key(0)))
    with pytest.raises(ValueError, match="not compatible"):
        diffrax.diffeqsolve(noise, EIS(), 0.0, 1.0, 0.1, 1.0)
