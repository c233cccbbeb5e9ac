import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import PAPER, circle, counting_compilations, decay, oscillator, reciprocal, riccati, shared

from jaxeis import convergence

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
