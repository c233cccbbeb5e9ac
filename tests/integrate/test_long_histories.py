"""Adaptive steps of schemes that copy entries from the step before."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_close, circle, duffing, oscillator, scipy_solve

from jaxeis import Event, Problem, Scheme, Status, analyze, get_scheme, learn, solve
from jaxeis.diffrax import EIS

TS = np.linspace(0, 30, 61)


def test_precise9_reaches_a_tight_error_in_fewer_evaluations_than_accurate6():
    wanted, tolerances = scipy_solve(duffing, [1, 0], 0, 30, 1.0, t_eval=TS).y.T, np.geomspace(1e-9, 1e-12, 8)

    def cost(scheme):
        found = jax.vmap(lambda x: solve(duffing, circle(0.0), 0, 30, scheme=scheme, args=1.0, rtol=x, ts=TS))(
            tolerances
        )
        errors = abs(found.ys - wanted).max((1, 2))
        assert (errors < 30 * tolerances).all()
        return np.exp(np.polyval(np.polyfit(np.log(errors), np.log(found.evals), 1), np.log(1e-10)))

    assert analyze("precise9").evals_per_step == 3 and cost("precise9") < 0.95 * cost("accurate6")


@pytest.mark.parametrize("size", [1, 300], ids=["written out", "in a loop"])
@pytest.mark.exhaustive(keep=["in a loop"])
def test_its_gradient_passes_through_a_jump_and_an_event(size):
    def landing(rate):
        options = {"jump_ts": [1.0], "on_jump": lambda i, y, _: 2 * y, "events": Event(lambda t, y, _: y.mean() - 1e-2)}
        return solve(lambda t, y, k: -k * y, jnp.ones(size), 0.0, 50.0, None, "precise9", rate, rtol=1e-11, **options).t

    assert_close(jax.value_and_grad(landing)(0.5), (2 * np.log(200), -4 * np.log(200)), 1e-8)


def test_its_companion_takes_over_where_stability_limits_the_step():
    matrix, pair = np.array([[0.0, 1, 0], [-1, 0, 0], [40, 0, -40]]), get_scheme("precise9")
    both, alone = (
        solve(lambda t, y, _: matrix @ y, np.ones(3), 0.0, 20.0, scheme=x, rtol=1e-7)
        for x in (pair, Scheme(pair.A, pair.B, pair.c, pair.R))
    )
    assert both.evals < 0.6 * alone.evals and abs(both.y - expm(20 * matrix).sum(1)).max() < 1e-5


def test_the_order_of_its_entries_does_not_matter():
    plain = Scheme(*jax.tree.leaves(get_scheme("precise9")))
    order = np.array([5, 6, 4, 3, 7, 2, 1, 0])
    shuffled = Scheme(*(x[order][:, order] for x in (plain.A, plain.B)), plain.c[order], plain.R[order][:, order])
    first, second = (solve(oscillator, circle(0.0), 0.0, 9.0, scheme=x, rtol=1e-9) for x in (plain, shuffled))
    assert first.evals == second.evals and abs(second.y - circle(9.0)).max() < 1e-8


def test_traced_coefficients_that_hide_their_copies_fail_with_a_tolerance():
    leaves = jax.tree.leaves(get_scheme("precise9"))
    found = jax.jit(lambda x: solve(oscillator, circle(0.0), 0.0, 1.0, scheme=Scheme(*x)))(leaves)
    assert found.status == Status.INVALID_INPUT


def test_it_is_not_chosen_unasked_where_its_short_steps_would_run_out():
    waves = np.arange(1, 3001.0)

    def costly(t, y, _):
        return -1000 * (y - jnp.sin(t)) + jnp.cos(t) + 1e-30 * jnp.cos(waves * t).sum()

    assert_close(solve(costly, 0.0, 0.0, 10.0, rtol=1e-9, max_steps=10_000).y, np.sin(10), 1e-8)


@pytest.mark.exhaustive
def test_it_runs_in_diffrax_too():
    options = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9)}
    found = diffrax.diffeqsolve(diffrax.ODETerm(oscillator), EIS("precise9"), 0.0, 9.0, None, circle(0.0), **options)
    assert abs(found.ys[0] - circle(9.0)).max() < 1e-7


def test_a_learned_long_history_has_its_order_and_changes_its_step():
    problem = Problem(oscillator, circle(0.0), 0.0, 6.0, exact=circle)
    scheme = learn(problem, stages=4, evaluations=2, starts=4, iterations=20, polish=40, steps=60).scheme
    assert (analyze(scheme).order, analyze(scheme).evals_per_step) == (5, 2)
    assert abs(solve(oscillator, circle(0.0), 0.0, 6.0, scheme=scheme, rtol=1e-7).y - circle(6.0)).max() < 1e-5
