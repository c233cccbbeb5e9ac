"""A scheme is the same method whether its coefficients are known or traced."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, reciprocal, riccati

from jaxeis import Scheme, Status, adams_bashforth, get_scheme, list_schemes, parametrize, solve

EIS2 = get_scheme("eis2")
# eSSP-EIS+(3,4) of Ditkowski, Gottlieb and Grant, arXiv:1910.02937. Its family has free parameters.
FREE_PLUS = Scheme(
    A=[[0.48123616948327413, 0, 0.5187638305167259]] * 3,
    B=[
        [0, 0, 0.6937118778594425],
        [0.08159611496872199, 0, 0.33322713569142576],
        [0.1670788584855205, 0, 0.33126998634046073],
    ],
    c=[-0.5904191929407888, -0.2269593831653861, 0],
    R=[[0, 0, 0], [0.6423484369746976, 0, 0], [0.25497518059348895, 0.5308070453807613, 0]],
)
SCHEMES = {name: get_scheme(name) for name in list_schemes()} | {
    "adams": adams_bashforth(4),
    "plus": FREE_PLUS,
}


def stacked(schemes):
    return jax.tree.map(lambda *x: jnp.stack(x), *schemes)


@pytest.mark.exhaustive(keep=["rk4", "precise9", "ssp4", "plus"])
@pytest.mark.parametrize("name", SCHEMES)
def test_an_argument_of_jit_takes_the_same_steps(name):
    def run(scheme):
        found = solve(riccati, 1.0, 0.0, 1.0, 24, scheme, ts=[0.01, 0.5, 0.99], postprocess=name == "plus")
        return found.y, found.ys, found.dt, found.evals * (not scheme.implicit)

    assert_close(jax.jit(run)(SCHEMES[name]), run(SCHEMES[name]), 1e-13)


def test_an_R_of_zeros_keeps_the_papers_steps():
    run = jax.jit(lambda s: solve(riccati, 1.0, 0.0, 1.0, 20, s, start=reciprocal).y)
    assert_close(run(Scheme(EIS2.A, EIS2.B, EIS2.c, np.zeros((2, 2)))), 0.49997110464723793, 1e-14)


def test_a_long_history_changes_its_step_as_an_argument():
    found = jax.jit(lambda s: solve(riccati, 1.0, 0.0, 1.0, scheme=s, rtol=1e-8))(get_scheme("precise9"))
    assert found.y == pytest.approx(0.5, abs=1e-8)


def test_the_order_of_postprocessing_can_be_trained():
    parameters, build = parametrize(FREE_PLUS)

    @jax.jit
    def error(parameters, steps=40):
        return solve(riccati, 1.0, 0.0, 1.0, steps, build(parameters), start=reciprocal, postprocess=True).y - 0.5

    moved, way = parameters + 0.01, np.eye(len(parameters))[0] * 1e-3
    assert np.log2(error(moved) / jax.jit(lambda p: error.__wrapped__(p, 80))(moved)) == pytest.approx(4, abs=0.2)
    assert jax.grad(error)(moved)[0] == pytest.approx(float(error(moved + way) - error(moved - way)) / 2e-3, rel=1e-3)


@pytest.mark.exhaustive(keep=["ssp4"])
@pytest.mark.parametrize("name", ["ssp4", "precise9", "eis3a", "plus"])
def test_the_members_of_a_family_stack(name):
    parameters, build = parametrize(SCHEMES[name])
    population = stacked([SCHEMES[name], build(parameters + 0.003), jax.jit(build)(parameters - 0.003)])
    assert_close(jax.vmap(lambda s: solve(riccati, 1.0, 0.0, 1.0, 60, s).y)(population), np.full(3, 0.5), 1e-5)


def test_the_papers_schemes_stack_and_other_structures_say_why_not():
    assert stacked([EIS2, get_scheme("butcher")]).c.shape == (2, 2)
    with pytest.raises(ValueError, match=r"structure\(.*ssp_start_steps=1"):
        stacked([get_scheme("accurate6"), get_scheme("ssp4")])


def test_a_gradient_step_keeps_the_structure_and_any_other_change_fails():
    run = jax.jit(lambda s: solve(lambda t, y, _: jnp.cos(t) - y * y, 1.0, 0.0, 1.0, 4, s))
    scheme, optimizer = get_scheme("rk4"), optax.adam(1e-3)
    update = optimizer.update(jax.grad(lambda s: run(s).y)(scheme), optimizer.init(scheme))[0]
    moved = optax.apply_updates(scheme, update)
    assert run(moved).dt == 0.25 and 1e-5 < abs(run(moved).y - run(scheme).y) < 1e-2
    assert run(jax.tree.map(lambda x: x + 0.01, scheme)).status == Status.INVALID_INPUT
