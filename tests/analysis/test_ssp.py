"""Strong stability: the coefficient, and the bounds that it promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import circle, oscillator, shared

from jaxeis import Scheme, adams_bashforth, analyze, convergence, get_scheme, load_scheme, multistep, solve

CELLS = 64
SQUARE = 1.0 * (np.arange(CELLS) % 32 < 9)


def runge_kutta(a, b):
    """As a block of its later stages and its result, which is also the first stage of the next step."""
    rows, stages = np.array([*a, b]), len(b)
    B, R = np.zeros((2, stages, stages))
    B[:, -1], R[:, :-1] = rows[:, 0], rows[:, 1:]
    return Scheme(np.eye(stages)[[-1] * stages], B, rows.sum(1) - 1, R)


KNOWN = {
    "Euler": (Scheme([[1]], [[1]], [0]), 1),
    "backward Euler": (Scheme([[1]], [[0]], [0], [[1]]), np.inf),
    "trapezoid": (Scheme([[1]], [["1/2"]], [0], [["1/2"]]), 2),
    "SSPRK(3,3)": (runge_kutta([[1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3]), 1),
    "SSPRK(3,2)": (runge_kutta([[1 / 2, 0, 0], [1 / 2, 1 / 2, 0]], [1 / 3] * 3), 2),
    "RK4": (runge_kutta([[0.5, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]), 0),
    "Shu's three steps": (multistep(["1/4", 0, "3/4"], [0, 0, "3/2"]), 0.5),
    "Adams-Bashforth": (adams_bashforth(2), 0),
    "eis2": ("eis2", 0),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_coefficient_is_the_published_one(name):
    assert analyze(KNOWN[name][0]).ssp_coefficient == pytest.approx(KNOWN[name][1], abs=1e-9)


@pytest.mark.parametrize("name, coefficient", [("eSSPEIS3s4p", 0.7478), ("eSSPEIS4s5p", 0.6439), ("eEIS2s4p", 0)])
def test_the_authors_schemes_have_the_coefficients_that_they_state(name, coefficient):
    scheme = load_scheme(shared(f"published-schemes/{name}.mat"))
    assert analyze(scheme).ssp_coefficient == pytest.approx(coefficient, abs=1e-4)


@pytest.mark.parametrize("name, order, least", [("ssp4", 4, 0.33), ("ssp5", 5, 0.13)])
def test_the_built_in_schemes_keep_their_order_with_their_own_start(name, order, least):
    report = analyze(name)
    assert report.ssp_coefficient / report.evals_per_step >= least and "SSP coefficient" in str(report)
    assert convergence(oscillator, circle(0.0), 0.0, 6.0, [40, 80, 160], name, circle).order > order - 0.2


@pytest.mark.parametrize("name", ["ssp4", "ssp5", "Shu's three steps"])
@pytest.mark.parametrize("equation", ["advection", "Burgers"])
def test_every_entry_from_the_first_on_keeps_the_bounds_at_the_longest_step(name, equation):
    scheme, seen = KNOWN[name][0] if name in KNOWN else get_scheme(name), []

    def upwind(t, u, args):
        jax.debug.callback(seen.append, u)
        flux = u if equation == "advection" else u**2 / 2
        return jnp.roll(flux, 1) - flux

    dt = analyze(scheme).ssp_coefficient
    found = solve(upwind, SQUARE, 0.0, (8 + np.ptp(scheme.c)) * dt, steps=8, scheme=scheme)
    states = np.vstack([*seen, found.block])
    assert len(seen) == found.evals and states.min() > -1e-13 and states.max() < 1 + 1e-13
    assert abs(states - np.roll(states, 1, 1)).sum(1).max() < 4 + 1e-12


def test_a_solve_with_that_start_has_its_gradient_after_a_jump_too():
    def end(rate):
        dose = {"jump_ts": [0.5], "on_jump": lambda i, y, rate: y + 1}
        return solve(lambda t, y, rate: -rate * y, 1.0, 0.0, 1.0, dt=0.02, scheme="ssp5", args=rate, **dose).y

    assert jax.grad(end)(2.0) == pytest.approx(-np.exp(-2) - np.exp(-1) / 2, abs=1e-8)
