"""Equal steps as native code, against the same scan on XLA."""

import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from support import assert_close, decay, duffing

from jaxeis import parametrize, solve
from jaxeis.runtime.tracing import equations

Y0 = np.array([1.0, 0.0])


def on_both(caplog, run, *inputs):
    with caplog.at_level(logging.INFO, "jaxeis"):
        found = jax.jit(lambda *x: run(None, *x))(*inputs)
    assert caplog.messages and all("as native code" in x for x in caplog.messages), caplog.messages
    assert_close(found, jax.jit(lambda *x: run(False, *x))(*inputs), 1e-11)


@pytest.mark.exhaustive(keep=["eis3a"])
@pytest.mark.parametrize("name", ["eis3a", "cheap4", "precise9"])
def test_a_population_on_a_sweep_and_its_gradient(caplog, name):
    parameters, build = parametrize(name)

    def run(native, population, dts):
        def ys(parameters, dt):
            ts = dt * jnp.array([0.3, 11.5, 11.7, 37])
            return solve(duffing, Y0, 0.0, 37 * dt, 37, build(parameters), 1.0, ts=ts, native=native).ys

        every = jax.vmap(jax.vmap(ys, (None, 0)), (0, None))
        return jax.value_and_grad(lambda *x: (every(*x) ** 2).mean(), (0, 1))(population, dts)

    on_both(caplog, run, parameters + np.array([[0.0], [0.01], [-0.01]]), np.array([0.01, 0.02, 0.03]))


def test_a_sweep_of_a_tiny_system_whose_vectors_span_two_registers(caplog):
    def run(native, rates):
        def end(rate):
            return solve(lambda t, y, k: k * y * (1 - y), 0.1, 0.0, 2.0, 30, "eis2", rate, native=native).y

        return jax.vmap(jax.value_and_grad(end))(rates)

    on_both(caplog, run, np.linspace(0.5, 2, 77))


@pytest.mark.exhaustive(keep=["False"])
@pytest.mark.parametrize("stiff", [False, True])
def test_one_solve_and_both_its_derivatives(caplog, stiff):
    def run(native, stiffness):
        def end(x):
            return solve(duffing, Y0, 0.0, 2.0, 50, args=x, stiff=stiff, native=native).y

        return end(stiffness), jax.jacfwd(end)(stiffness), jax.jacrev(end)(stiffness)

    on_both(caplog, run, 1.3)


def test_the_scan_stands_in_the_jaxpr_where_checkify_sees_it_and_is_then_dropped():
    def end(y0):
        return solve(lambda t, y, _: -jnp.sqrt(y - 0.5), y0, 0.0, 2.0, 12, "rk4").y

    assert any(x.params.get("length") == 12 for x in equations(jax.make_jaxpr(end)(1.0).jaxpr))
    assert "sqrt" in checkify.checkify(end, checkify.nan_checks)(1.0)[0].get()
    assert " while(" not in jax.jit(end).lower(1.0).compile().as_text()


@pytest.mark.parametrize("steps", [None, 12])
def test_a_result_that_is_not_read_is_not_computed(steps):
    def results(read):
        text = jax.jit(lambda y0: read(solve(duffing, y0, 0.0, 1.0, steps, args=1.0))).lower(Y0).as_text()
        (call,) = re.findall(r"custom_call @jaxeis_.* -> (.*)", text)
        return call.count("tensor")

    assert results(lambda x: x.y) < results(lambda x: (x.y, x.evals)) < results(lambda x: x)


def test_an_export_takes_any_number_of_output_times():
    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(lambda ts: solve(decay, 1.0, 0.0, 1.0, 20, args=1.0, ts=ts).ys))(kind)
    for ts in (np.ones(1), np.array([0, 0.5, 0.5, 0.51, 0.9])):
        assert_close(exported.call(ts), np.exp(-ts), 1e-9)


def test_a_gradient_on_xla_stores_no_weights_for_each_step():
    def loss(W):
        return solve(lambda t, y, W: jnp.tanh(y @ W.T), jnp.ones(20), 0.0, 1.0, 1000, args=W, native=False).y.sum()

    stored = jax.jit(jax.grad(loss)).lower(jnp.eye(20)).compile().memory_analysis().temp_size_in_bytes
    assert stored < 1000 * 6 * (20 * 20 * 8) / 4
