import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import PAPER, circle, counting_compilations, decay, oscillator, reciprocal, riccati, shared

from jaxeis import Scheme, SolveWarning, Status, convergence, plot

STEPS = [20, 40, 80, 160, 320]


def example_1a(scheme, **options):
    return convergence(riccati, 1.0, 0.0, 1.0, scheme=scheme, start=reciprocal, **{"steps": STEPS} | options)


@pytest.mark.parametrize("scheme, orders", list(zip(PAPER, [(2, 3), (2, 2), (3, 4), (3, 4), (3, 4)])))
def test_the_papers_orders_are_measured(scheme, orders):
    study = example_1a(scheme, exact=reciprocal)
    assert (study.truncation_order, study.order) == pytest.approx(orders, abs=0.1)
    assert len(str(study).splitlines()) == 3 + len(STEPS)


@pytest.mark.parametrize("scheme", PAPER)
def test_errors_match_high_precision_arithmetic(scheme):
    rows = json.loads(shared("known-answers.json").read_text())["example_1a"][scheme]
    study = example_1a(scheme, exact=reciprocal)
    for field in ("block_error", "truncation_error"):
        np.testing.assert_allclose(getattr(study, field), [row[field] for row in rows], rtol=1e-3)


def test_the_computed_reference_is_as_good_as_the_formula():
    computed, exact = example_1a("eis3b"), example_1a("eis3b", exact=reciprocal)
    np.testing.assert_allclose(computed.block_error, exact.block_error, atol=1e-15)
    np.testing.assert_allclose(computed.truncation_error, exact.truncation_error, rtol=1e-3)


def test_points_that_diverged_or_lie_in_round_off_are_left_out():
    study = convergence(oscillator, circle(0.0), 0.0, 50.0, [20, 1000, 2000, 4000, 400_000, 800_000], "eis3a", circle)
    assert not study.error[0] < 1 and study.error[-1] < 1e-13
    assert study.order == pytest.approx(4, abs=0.15)


@pytest.mark.exhaustive
def test_more_step_sizes_trace_and_compile_no_more():
    def cost(steps):
        calls = []
        with counting_compilations() as events:
            convergence(lambda t, y, args: calls.append(t) or -(y**3), 1.0, 0.0, 1.0, steps, "eis2", reciprocal)
        return len(calls), len(events)

    cost([5, 10])  # The first call in a process also compiles a conversion of y0.
    assert cost([10, 20, 40]) == cost(list(range(10, 100, 10))) == (1, 1)


@pytest.mark.exhaustive
def test_dts_may_stand_for_steps_and_the_study_can_be_mapped():
    def order(rate):
        return convergence(decay, 1.0, 0.0, 1.0, dts=[0.02, 0.01], scheme="eis2", args=rate).order

    np.testing.assert_allclose(jax.vmap(order)(jnp.array([1.0, 2.0])), 3, atol=0.1)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"steps": None}, "one of steps and dts"),
        ({"steps": []}, "one or more"),
        ({"steps": [10, 0]}, "positive integer"),
        ({"exact": lambda t: np.exp(t)}, "jax.numpy"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        example_1a("eis2", **options)


def tracker(t, y, rate):
    return -rate * (y - jnp.cos(t)) - jnp.sin(t)


def test_the_order_comes_from_the_asymptotic_points_alone():
    rates, y0 = np.array([1.0, 30.0]), np.array([1.0, 1e-6])
    study = convergence(decay, y0, 0.0, 1.0, [800, 16, 25, 50, 100, 200, 400], "eis3a", args=rates)
    assert study.order == pytest.approx(4, abs=0.05) and study.status[1] == Status.UNSTABLE
    assert study.fitted.tolist() == [True, False, False, False, True, True, True]
    assert "no: unstable" in str(study) and "round-off" not in str(study)


def test_the_errors_of_a_decay_do_not_lie_in_the_round_off_of_its_start():
    study = convergence(decay, 1.0, 0.0, 40.0, [100, 200, 400], "rk4", args=1.0)
    assert study.order == pytest.approx(4, abs=0.2) and "round-off" not in str(study)


@pytest.mark.exhaustive(keep=["unstable", "round-off"])
@pytest.mark.parametrize("cause", ["unstable", "round-off", "two or more", "smooth"])
def test_the_advice_names_the_cause(cause):
    f, rate, steps, exact = {
        "unstable": (tracker, 1e3, [20, 40], jnp.cos),
        "round-off": (tracker, 1.0, [20_000, 40_000], jnp.cos),
        "two or more": (tracker, 1.0, [20], jnp.cos),
        "smooth": (lambda t, y, _: 1.5 * jnp.sqrt(t), None, [20, 40, 80], lambda t: 1 + t**1.5),
    }[cause]
    advice = str(convergence(f, 1.0, 0.0, 1.0, steps, "rk4", exact, args=rate)).splitlines()[-1]
    assert [x for x in ("unstable", "round-off", "two or more", "smooth") if x in advice] == [cause]


def test_a_mapped_study_has_a_stiff_reference_and_prints_plots_and_can_be_indexed():
    trapezoid = Scheme(A=[[1]], B=[["1/2"]], c=[0], R=[["1/2"]])

    def study(rate, exact=None):
        return convergence(tracker, 1.0, 0.0, 1.0, [10, 20, 40], trapezoid, exact, args=rate)

    studies = jax.vmap(study)(jnp.array([1.0, 3000]))
    np.testing.assert_allclose(studies[1].error, study(3000.0, jnp.cos).error, rtol=1e-3)
    assert studies.asymptotic.tolist() == [x.asymptotic for x in studies] and studies[0].asymptotic is True
    assert str(studies).count("in theory") == 2 and len(plot.convergence(studies).axes[0].lines) == 2


@pytest.mark.exhaustive(keep=["True"])
@pytest.mark.parametrize("jitted", [True, False])
def test_the_reference_follows_a_jump_in_f(jitted):
    def error(y0, exact=None):
        return convergence(lambda t, y, _: (t < 0.37) - y, y0, 0.0, 1.0, [20, 40, 80], "eis2", exact).error

    wanted = error(0.0, lambda t: (1 - np.exp(-0.37)) * jnp.exp(0.37 - t))
    np.testing.assert_allclose((jax.jit(error) if jitted else error)(0.0), wanted, rtol=1e-6)


@pytest.mark.exhaustive
def test_errors_that_no_reference_can_measure_are_nan():
    def lorenz(t, y, _):
        return jnp.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])

    def study(y0):
        return convergence(lorenz, y0, 0.0, 60.0, [4000, 8000], "rk4")

    found = jax.jit(study)(np.ones(3))
    assert np.isnan(found.error).all() and np.isnan(found.order) and "chaotic" in str(found)
    with pytest.warns(SolveWarning, match="pass exact"):
        assert np.isnan(study(np.ones(3)).error).all()
