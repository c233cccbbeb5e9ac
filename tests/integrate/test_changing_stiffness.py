"""Stiffness that falls during a solve. A matrix from before the fall is far too large, and hides the step's error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.falling import DRAWS, FALLS, errors_in_tolerances, rectifier
from jaxeis import solve


@pytest.mark.parametrize("stiff", [True, "auto"])
@pytest.mark.parametrize("fall", FALLS)
@pytest.mark.exhaustive(keep=["switched off-True", "fading-True", "coming and going-auto"])
def test_drawn_systems_keep_their_tolerance_and_seldom_fail(fall, stiff):
    errors = errors_in_tolerances(fall, 5000, stiff)
    assert np.isnan(errors).mean() <= 0.01 and np.nanmax(errors) < 100


@pytest.mark.exhaustive
@pytest.mark.parametrize("stiff", [True, "auto"])
def test_no_rare_basis_hides_a_mode_from_the_power_method(stiff):
    assert errors_in_tolerances("coming and going", DRAWS, stiff).max() < 100


def test_stiffness_that_ends_within_the_first_start():
    def error(when):
        f = lambda t, y, _: -jnp.where(t < when, 1e9, 0) * (y - jnp.cos(t)) - jnp.sin(t)  # noqa: E731
        return abs(solve(f, 1.0, 0.0, 10.0, rtol=1e-6, stiff=True, first_dt=1.0).y - np.cos(10))

    assert jax.vmap(error)(np.linspace(0.01, 0.99, 16)).max() < 1e-4


def test_a_rectifier_follows_scipy_in_under_25000_evaluations():
    evals, errors = rectifier(200)
    assert evals.max() < 25_000 and errors.max() < 100
