import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, circle, decay, duffing, oscillator, scipy_solve

from jaxeis import Event, SolveWarning, Status, solve


def falling(t, y, args):
    return jnp.stack([y[1], -9.81 + 0 * t])


def height(t, y, args):
    return y[0]


def reflect(t, y, restitution):
    return y.at[1].multiply(-restitution)


GROUND, BOUNCE = Event(height, direction=-1), Event(height, direction=-1, update=reflect)


def ball(drop, restitution, t1=2.0, **options):
    return solve(falling, jnp.stack([drop, 0.0]), 0.0, t1, args=restitution, events=BOUNCE, **options)


def two_bounces(drop, restitution):
    first = jnp.sqrt(2 * drop / 9.81)
    second, speed = first * (1 + 2 * restitution), 9.81 * first * restitution**2
    return jnp.stack([first, second, speed * (1.5 - second) - 9.81 / 2 * (1.5 - second) ** 2])


@pytest.mark.parametrize(
    "mode, derivative",
    [
        ({"rtol": 1e-10}, jax.jacrev),
        ({"rtol": 1e-10}, jax.jacfwd),
        ({"dt": 0.1, "scheme": "eis3a"}, jax.jacrev),
    ],
    ids=["reverse", "forward", "equal"],
)
@pytest.mark.exhaustive(keep=["reverse"])
def test_bounces_and_their_derivatives_match_the_closed_form_in_lanes(mode, derivative):
    def solved(drop, restitution):
        found = ball(drop, restitution, 1.5, **{"scheme": "eis2"} | mode)
        return jnp.append(found.event_ts[:2], found.y[0])

    def both(function):
        run = jax.vmap(derivative(lambda *x: (function(*x),) * 2, (0, 1), has_aux=True))
        return jax.jit(run)(jnp.array([1.0, 1.3]), jnp.array([0.8, 0.85]))

    assert_close(both(solved), both(two_bounces), 1e-8)


def half_life(rate, t1=jnp.inf, **options):
    return solve(decay, 1.0, 0.0, t1, args=rate, events=Event(lambda t, y, args: y - 0.5), **options)


@pytest.mark.parametrize("mode", [{"rtol": 1e-10}, {"dt": 0.002, "scheme": "eis3a"}], ids=["adaptive", "equal"])
@pytest.mark.exhaustive(keep=["adaptive"])
def test_each_lane_ends_at_its_own_event_and_later_rows_are_nan(mode):
    ts, rates = np.array([0.5, 1.0, 5.0]), jnp.array([0.1, 1.0, 2.0])

    def loss(rates):
        found = jax.vmap(lambda rate: half_life(rate, ts=ts, **mode))(rates)
        return found.t.sum() + jnp.where(jnp.isnan(found.ys), 0, found.ys**2).sum(), found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(rates)
    wanted = np.where(ts < np.log(2) / rates[:, None], np.exp(-rates[:, None] * ts), np.nan)
    np.testing.assert_allclose(found.ys, wanted, atol=1e-8)
    assert_close((found.t, found.y), (np.log(2) / rates, np.full(3, 0.5)), 1e-8)
    assert found.ok.all() and (found.event == 0).all() and (found.event_count == 1).all()
    assert_close(gradient, -np.log(2) / rates**2 - np.nansum(2 * ts * wanted**2, axis=1), 1e-8)


@pytest.mark.parametrize("outer, inner", [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.grad)])
@pytest.mark.exhaustive(keep=["jacfwd-jacfwd"])
def test_an_event_time_has_a_second_derivative(outer, inner):
    assert jax.jit(outer(inner(lambda rate: half_life(rate, scheme="cheap4", max_events=0).t)))(2.0) == pytest.approx(
        np.log(2) / 4, rel=1e-5
    )


@pytest.mark.exhaustive
def test_a_poincare_section_agrees_with_scipy():
    def crossing(t, y):
        return y[0]

    crossing.direction = 1
    wanted = scipy_solve(duffing, [1, 0], 0, 40, 1.3, events=crossing)
    section = Event(height, 1, lambda t, y, args: y)
    found = solve(duffing, np.array([1.0, 0]), 0.0, 40.0, args=1.3, events=section, max_events=4, rtol=1e-11)
    assert found.event_count == len(wanted.t_events[0]) > 4 and found.event == -1 and found.t == 40
    assert_close((found.event_ts, found.event_ys), (wanted.t_events[0][:4], wanted.y_events[0][:4]), 1e-8)


def test_several_events_come_in_order_backward_and_a_zero_at_the_start_is_none():
    events = [
        Event(lambda t, y, args: t + 5),
        Event(lambda t, y, args: y[1], update=lambda t, y, args: y),
        Event(height, 1, lambda t, y, args: y),
    ]
    found = solve(oscillator, circle(0.0), 0.0, -jnp.inf, events=events, max_events=4, rtol=1e-10)
    np.testing.assert_allclose(found.event_ts, [-np.pi, -1.5 * np.pi, -5, np.nan], atol=1e-8)
    assert found.event_ids.tolist() == [1, 2, 0, -1] and found.event == 0


def test_events_at_one_time_all_happen():
    events = [
        Event(lambda t, y, args, i=i: y[0, i], -1, lambda t, y, args, i=i: y.at[1, i].multiply(-1)) for i in (0, 1)
    ]
    found = solve(
        lambda t, y, args: jnp.stack([y[1], -2 + 0 * y[1]]), np.array([[1.0, 1], [0, 0]]), 0.0, 2.0, events=events
    )
    assert_close(found.y, np.array([[1.0, 1], [0, 0]]), 1e-9)


@pytest.mark.parametrize(
    "wall", [lambda x: (x - 500) ** 2 - 1e-4, lambda x: abs(x - 500) - 1e-2], ids=["smooth", "sharp"]
)
def test_a_long_step_does_not_hide_a_crossing_and_its_return(wall):
    found = solve(lambda t, y, args: 1.0, 0.0, 0.0, 1000.0, events=Event(lambda t, y, args: wall(y)), first_dt=777.0)
    assert found.t == pytest.approx(499.99, abs=1e-8) and found.steps == 1


def test_an_update_may_stop_the_motion_and_events_combine_with_jumps():
    full = Event(lambda t, y, args: y[0] - 1, 1, lambda t, y, args: y.at[1].set(0))

    def drain(i, y, args):
        return jnp.array([0.25, 0.5])

    found = solve(
        lambda t, y, args: y[::-1] * np.array([1, 0]),
        np.array([0, 0.7]),
        0.0,
        9.0,
        events=full,
        jump_ts=[3],
        on_jump=drain,
    )
    assert_close(
        (found.event_ts[:2], found.y, found.event_count), (np.array([1 / 0.7, 4.5]), np.array([1.0, 0]), 2), 1e-9
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.exhaustive(keep=["False"])
def test_a_ball_whose_bounces_pile_up_never_falls_through_the_floor(x64):
    with jax.enable_x64(x64):
        floors, restitutions = (x.ravel() for x in jnp.meshgrid(jnp.array([0, 1.0, 100]), jnp.arange(96) / 100))

        def drop(floor, restitution):
            bounce = Event(lambda t, y, args: y[0] - floor, -1, reflect)
            return solve(falling, jnp.stack([floor + 1, 0.0]), 0.0, 100.0, args=restitution, events=bounce)

        found = jax.vmap(drop)(floors, restitutions)
    # Far from 0, rounding alone can keep a ball bouncing until the steps run out.
    piled, endless = found.status == Status.EVENTS_PILE_UP, (found.status == Status.MAX_STEPS) & (floors == 100)
    assert (piled | endless).all() and endless.sum() < 10 and found.evals[piled].max() < 30_000


@pytest.mark.parametrize("f", [oscillator, lambda t, y, args: 0 * y + 1])
def test_an_event_that_never_comes_is_reported(f):
    with pytest.warns(SolveWarning, match="no event"):
        found = solve(f, circle(0.0), 0.0, jnp.inf, events=Event(lambda t, y, args: y[0] + 2), max_steps=3000)
    assert found.status == Status.NO_EVENT and np.isnan(found.t) and found.event == -1


def test_a_direction_must_be_a_sign():
    with pytest.raises(ValueError, match="direction is 2"):
        Event(height, direction=2)


def test_equal_steps_of_a_traced_size_go_on_until_an_event():
    def landing(dt):
        return solve(falling, jnp.array([10.0, 0.0]), 0.0, jnp.inf, dt=dt, events=Event(height)).t

    assert_close(jax.vmap(landing)(jnp.array([0.1, 0.03])), np.full(2, np.sqrt(20 / 9.81)), 1e-12)
