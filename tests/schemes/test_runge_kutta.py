import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, circle, duffing, oscillator, reciprocal, riccati

from jaxeis import Event, Scheme, analyze, convergence, runge_kutta, solve
from jaxeis.schemes.trees import trees

HEUN = ([[0, 0, 0], ["1/3", 0, 0], [0, "2/3", 0]], ["1/4", 0, "3/4"], [0, "1/3", "2/3"])


def test_there_are_as_many_trees_as_cayley_counted():
    assert [len(set(trees(n))) for n in range(1, 10)] == [1, 1, 2, 4, 9, 20, 48, 115, 286]


@pytest.mark.parametrize(
    ("scheme", "order", "evals"),
    [
        ("rk4", 4, 4),
        ("tsit5", 5, 6),
        ("dopri8", 8, 13),
        (runge_kutta(*HEUN), 3, 3),
        (runge_kutta([[0]], [1], [0]), 1, 1),
    ],
)
def test_the_order_is_that_of_the_rooted_trees(scheme, order, evals):
    report = analyze(scheme)
    assert (report.order, report.evals_per_step, report.postprocessable) == (order, evals, False)


def test_a_method_that_is_of_order_four_only_on_linear_problems_has_less():
    A = np.diag([1 / 4, 1 / 3, 1 / 2], -1)
    assert analyze(runge_kutta(A, [0, 0, 0, 1], A.sum(1))).order == 2


def test_rk4_takes_the_classical_steps_with_no_start():
    y, dt = np.array([1.0, 0.5]), 0.25
    for t in np.arange(8) * dt:
        k1 = duffing(t, y, 1.0)
        k2 = duffing(t + dt / 2, y + dt / 2 * k1, 1.0)
        k3 = duffing(t + dt / 2, y + dt / 2 * k2, 1.0)
        y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + duffing(t + dt, y + dt * k3, 1.0))
    found = solve(duffing, np.array([1.0, 0.5]), 0.0, 2.0, 8, "rk4", 1.0)
    assert_close((found.y, found.dt, found.evals), (y, dt, 33), 1e-14)


@pytest.mark.parametrize(("name", "theirs"), [("tsit5", diffrax.Tsit5), ("dopri8", diffrax.Dopri8)])
@pytest.mark.exhaustive(keep=["tsit5-Tsit5"])
def test_the_steps_are_those_of_diffrax(name, theirs):
    wanted = diffrax.diffeqsolve(diffrax.ODETerm(duffing), theirs(), 0.0, 4.0, 0.5, jnp.ones(2), 1.0).ys[0]
    assert_close(solve(duffing, jnp.ones(2), 0.0, 4.0, 8, name, 1.0).y, wanted, 1e-12)


def test_output_between_the_steps_has_the_order_of_a_continuous_extension():
    ts = np.linspace(0, 3, 101)
    errors = [abs(solve(oscillator, circle(0.0), 0.0, 3.0, n, "tsit5", ts=ts).ys - circle(ts)).max() for n in (10, 20)]
    assert errors[0] / errors[1] > 2**4.6 and errors[1] < (3 / 20) ** 5 / 120


def test_jumps_events_and_gradients_work_too():
    def hit(dose):
        options = {"jump_ts": [0.5], "on_jump": lambda i, y, _: y + dose, "events": Event(lambda t, y, _: y - 0.2)}
        return solve(lambda t, y, _: -y, 1.0, 0.0, 9.0, dt=0.02, scheme="rk4", **options).t

    after = np.exp(-0.5) + 1
    assert_close(jax.value_and_grad(hit)(1.0), (0.5 + np.log(after / 0.2), 1 / after), 1e-6)


def test_of_entries_at_one_time_the_last_is_the_result():
    R = [[0, 0, 0, 0], ["1/2", 0, 0, 0], [0, 1, 0, 0], ["1/3", "1/3", "1/6", 0]]
    by_hand = Scheme([[0, 0, 0, 1]] * 4, [[0, 0, 0, x] for x in ("1/2", 0, 0, "1/6")], ["-1/2", "-1/2", 0, 0], R)
    study = convergence(riccati, 1.0, 0.0, 1.0, [20, 40, 80], by_hand, reciprocal)
    assert study.expected_order == 4 and study.asymptotic
    traced = jax.jit(lambda scheme: solve(riccati, 1.0, 0.0, 1.0, 80, scheme).y)(by_hand)
    assert abs(traced - 0.5) < 1e-9


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: runge_kutta([[0.5]], [1], [0.5]), "implicit"),
        (lambda: runge_kutta(HEUN[0], [1, 0], HEUN[2]), "shapes"),
        (lambda: runge_kutta(*HEUN[:2], [0, 0.5, 1]), "sum of that row"),
        (lambda: solve(riccati, 1.0, 0.0, 1.0, scheme="tsit5"), "Runge-Kutta method.*Give steps"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
