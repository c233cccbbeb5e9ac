"""`parametrize`, and the penalties for a loop of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import EIS_PLUS, assert_close, circle, oscillator, reciprocal, riccati, shared

import jaxeis
from jaxeis import Problem, analyze, get_scheme, learn, parametrize, solve, spectral_radius, truncation_vector

CIRCLE = Problem(oscillator, circle(0.0), 0.0, 6.0, exact=circle)
FILES = ["eEIS3s6p", "eSSPEIS3s4p", "eEIS4s4p", "eEIS5s7p"]


def scheme_for(name):
    if name in FILES:
        return jaxeis.load_scheme(shared(f"published-schemes/{name}.mat"))
    if name.startswith("EPP"):
        return jaxeis.load_scheme(shared(f"peer-methods/{name}.json"))
    return {"EIS+": EIS_PLUS, "adams": jaxeis.adams_bashforth(3)}.get(name) or get_scheme(name)


def facts(scheme):
    report = analyze(scheme)
    zeros = None if scheme.R is None else (scheme.R == 0).tolist()
    return report.order, report.truncation_order, report.postprocessable, report.evals_per_step, zeros


@pytest.mark.parametrize(
    "name",
    ["eis3a", "butcher", "stable4", "precise9", *FILES, "accurate6", "ssp4", "EIS+", "adams", "EPP6j1", "EPP4y2"],
)
@pytest.mark.exhaustive(keep=["stable4", "precise9", "eEIS3s6p"])
def test_every_value_keeps_what_the_scheme_had(name):
    scheme = scheme_for(name)
    parameters, build = parametrize(scheme)
    assert_close(jax.tree.leaves(build(parameters)), jax.tree.leaves(scheme), 1e-9)
    for size in (0.01, 1.0, 30.0):
        values = size * np.random.default_rng(0).normal(size=parameters.shape)
        assert facts(moved := build(values)) == facts(scheme)
        assert not parameters.size or abs(moved.B - scheme.B).max() > 1e-4
    assert_close(jax.tree.leaves(jax.jit(build)(values / 3000)), jax.tree.leaves(build(values / 3000)), 1e-8)


@pytest.mark.exhaustive
def test_adam_lowers_the_error_and_keeps_the_order():
    def loss(parameters):
        found = jax.vmap(lambda t1: solve(riccati, 1.0, 0.0, t1, 40, build(parameters)).y - reciprocal(t1))
        return jnp.log((found(jnp.array([1.0, 2.0])) ** 2).mean()) / 2

    (parameters, build), optimizer = parametrize("eis3a"), optax.adam(0.02)
    state, first, gradient = optimizer.init(parameters), loss(parameters), jax.jit(jax.grad(loss))
    assert parameters.shape == (3,)
    for _ in range(40):
        updates, state = optimizer.update(gradient(parameters), state)
        parameters = optax.apply_updates(parameters, updates)
    assert loss(parameters) < first - np.log(2) and analyze(build(parameters)).order == 4


@pytest.mark.parametrize(("name", "mode"), [("precise9", {"rtol": 1e-6}), ("eSSPEIS3s4p", {"steps": 20})], ids=str)
@pytest.mark.exhaustive
def test_a_traced_scheme_solves_like_a_known_one_and_has_its_derivative(name, mode):
    parameters, build = parametrize(scheme_for(name))
    along = np.cos(np.arange(len(parameters)))

    def end(size, **options):
        return solve(oscillator, circle(0.0), 0.0, 6.0, scheme=build(size * along), **options).y[0]

    assert abs(jax.jit(lambda x: end(x, **mode))(0.0) - np.cos(6)) < 1e-3 * ("steps" in mode) + 1e-5
    assert_close(1e6 * jax.grad(end)(0.0, steps=20), 1e6 * (end(1e-4, steps=20) - end(-1e-4, steps=20)) / 2e-4, 1e-3)


def test_it_works_in_single_precision():
    with jax.enable_x64(False):
        parameters, build = parametrize("cheap4")
        gradient = jax.grad(lambda x: (truncation_vector(build(x), 5) ** 2).sum())(parameters)
        assert gradient.dtype == np.float32 and gradient.any() and analyze(build(parameters + 0.1)).order == 5


def test_the_truncation_vector_is_the_papers():
    assert_close(truncation_vector("eis2", 3), 23 / 576 * np.array([7, 1]), 1e-14)
    assert_close(
        jax.grad(lambda x: truncation_vector(x, 1)[0])(get_scheme("eis2")).B, np.outer([1, 0], [-1, -1]), 1e-14
    )


@pytest.mark.parametrize("name", ["cheap4", "precise9"])
@pytest.mark.exhaustive(keep=["cheap4"])
def test_the_spectral_radius_has_the_derivative_of_its_differences(name):
    (parameters, build), z = parametrize(name), np.array([0, -0.3, 0.3j, -1 + 1j, -3])
    along = np.cos(np.arange(len(parameters)))
    ends = [abs(np.linalg.eigvals(jaxeis.step_matrix(build(h * along), z))).max(1) for h in (0, 1e-5, -1e-5)]
    value, slope = jax.jit(lambda: jax.jvp(lambda x: spectral_radius(build(x), z), (parameters,), (along,)))()
    assert_close((value, slope), (ends[0], (ends[1] - ends[2]) / 2e-5), 1e-5)


@pytest.mark.parametrize(
    ("scheme", "cause"),
    [("rk4", "Runge-Kutta"), ("stiff6", "explicit"), (jaxeis.Scheme([[0.9]], [[1]], [0]), "converge")],
)
def test_a_scheme_whose_order_cannot_be_kept_is_refused(scheme, cause):
    with pytest.raises(ValueError, match=cause):
        parametrize(scheme)


@pytest.mark.parametrize("name", ["eEIS3s6p", "eSSPEIS3s4p", "ssp4"])
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error:The learned scheme drops")
def test_learn_keeps_what_its_start_had(name):
    scheme = scheme_for(name)
    found = learn(CIRCLE, init=scheme, iterations=10, polish=10, steps=40).scheme
    assert facts(found)[:4] == facts(scheme)[:4] and abs(found.B - scheme.B).max() > 1e-6
    assert analyze(found).ssp_coefficient >= 0.99 * analyze(scheme).ssp_coefficient


@pytest.mark.filterwarnings("ignore:The best scheme")
def test_learn_says_what_it_drops():
    with pytest.warns(UserWarning, match="drops the EIS\\+ conditions"):
        learn("riccati", init=EIS_PLUS, truncation_order=2, iterations=2, polish=0, steps=20)
