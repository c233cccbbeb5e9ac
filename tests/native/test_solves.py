"""Whole solves on native code, against XLA's."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, decay, duffing, run_python

from jaxeis import Event, Status, solve
from jaxeis.native import flatten
from jaxeis.runtime import backend

KNOTS = np.linspace(0, 6, 40)


def forced(t, y, k):
    push = jnp.interp(t, KNOTS[::13], KNOTS[::13] ** 2 / 9)
    return jnp.stack([y[1], -k * jnp.sin(y[0]) - y[1] + push, jnp.tanh(y[0]) - 9 * k * y[2]])


def kick(i, y, k):
    return y.at[1].add(k)


OPTIONS = {
    "adaptive": {"rtol": 1e-10},
    "jumps and events": {
        "rtol": 1e-10,
        "jump_ts": [1.0, 2.0],
        "on_jump": kick,
        "events": Event(lambda t, y, k: y[0] - 0.9, 1, lambda t, y, k: y.at[1].multiply(-0.5)),
    },
    "stiff": {"stiff": True, "rtol": 1e-10},
    "equal steps": {"steps": 300, "checkpoint": True, "scheme": "cheap4"},
}


def is_native(function, *args):
    return "jaxeis_" in "".join(x for x in jax.jit(function).lower(*args).as_text().splitlines() if "custom_call" in x)


@pytest.mark.parametrize("kind", OPTIONS)
@pytest.mark.exhaustive(keep=["stiff"])
def test_values_and_gradients_agree_in_lanes_that_fill_no_vector_and_of_which_one_fails(kind):
    def loss(native, y0, k):
        def one(y0):
            return solve(forced, y0, 0.0, 3.0, args=k, ts=KNOTS / 2, native=native, **OPTIONS[kind])

        found = jax.vmap(one)(y0)
        return (jnp.where(found.ok[:, None, None], found.ys, 0) ** 2).sum(), found.code

    y0 = np.random.default_rng(0).uniform(-0.8, 0.8, (7, 3))
    y0[2] = np.nan
    found, wanted = (
        jax.jit(jax.value_and_grad(loss, (1, 2), has_aux=True), static_argnums=0)(x, y0, 2.0) for x in (True, False)
    )
    assert_close(found, wanted, 2e-7)
    assert np.flatnonzero(found[0][1]).tolist() == [2] and found[0][1][2] == Status.INVALID_START


@pytest.mark.parametrize("kind", ["jumps and events", *[*OPTIONS][2:]])
@pytest.mark.exhaustive(keep=["equal steps"])
def test_both_modes_agree_with_differences_of_solves_on_xla(kind):
    def end(k, native=True):
        return solve(forced, jnp.array([0.5, 1, 0]), 0.0, 3.0, args=k, native=native, **OPTIONS[kind]).y

    wanted = (end(2.0001, False) - end(1.9999, False)) / 2e-4
    assert_close((jax.jacfwd(end)(2.0), jax.jacrev(end)(2.0)), (wanted, wanted), 1e-5)


def test_lanes_that_change_scheme_take_the_steps_that_they_would_alone():
    run = jax.jit(lambda k: solve(duffing, jnp.array([1.0, 0]), 0.0, 20.0, args=k, rtol=10**-k, native=True))
    powers = jnp.linspace(2.5, 8, 9)
    assert jax.vmap(run)(powers).evals.tolist() == pytest.approx([int(run(k).evals) for k in powers], rel=0.03)


def test_a_gradient_over_more_steps_than_the_tape_holds():
    def end(rate):
        spin = solve(
            lambda t, y, k: 1j * k * y, 1 + 0j, 0.0, 1500.0, args=rate, ts=[700.0, 1500.0], rtol=1e-11, native=True
        )
        return spin.ys.real.sum(), spin.steps

    gradient, steps = jax.grad(end, has_aux=True)(1.0)
    assert steps > 4096 and gradient == pytest.approx(-700 * np.sin(700) - 1500 * np.sin(1500), rel=1e-7)


def test_calls_from_several_threads_give_the_same_bits():
    run = jax.jit(jax.vmap(lambda k: solve(decay, 1.0, 0.0, 1.0, args=k, native=True).y))
    rates = [np.linspace(0, 1 + i, 203) for i in range(4)]
    alone = [np.asarray(run(x)) for x in rates]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda x: np.asarray(run(x)), rates * 25))
    np.testing.assert_array_equal(together, alone * 25)
    assert_close(alone[-1], np.exp(-rates[-1]), 1e-7)


ENSEMBLE = """
import os, sys
if sys.argv[1] == "1" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.numpy as jnp, jaxeis
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
end = lambda y0, k: jaxeis.solve(lambda t, y, k: -k * jnp.sin(y), y0, 0.0, 2.0, args=k, native=True).y
loss = lambda k: jax.vmap(end, (0, None))(jnp.linspace(0, 3, 999), k).sum()
print(*(float(x).hex() for x in jax.jit(jax.value_and_grad(loss))(1.0)), any(hits))
"""


def test_a_second_process_on_one_thread_reads_the_persistent_cache_and_gives_the_same_bits(tmp_path):
    first, second = (run_python("-c", ENSEMBLE, n, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).split() for n in (2, 1))
    assert first[:2] == second[:2] and (first[2], second[2]) == ("False", "True")


def test_without_llvmlite_xla_takes_over():
    script = """
import sys
sys.modules["llvmlite"] = None
import jaxeis
run = lambda **options: jaxeis.solve(lambda t, y, _: -y, 1.0, 0.0, 1.0, scheme="eis2", **options).y
print(run())
try:
    run(native=True)
except ValueError as error:
    print(error)
"""
    value, message = run_python("-c", script).splitlines()
    assert float(value) == pytest.approx(np.exp(-1), rel=1e-4) and "llvmlite" in message


def spectral(t, y, args):
    return -jnp.fft.ifft(jnp.fft.fft(y)).real


def printing(t, y, args):
    jax.debug.print("{}", t)
    return -y


@pytest.mark.parametrize(("f", "size", "named"), [(spectral, 2, "fft"), (printing, 2, "effects")])
def test_what_is_not_covered_goes_to_xla_or_is_named(f, size, named):
    def end(y0, native=None):
        return solve(f, y0, 0.0, 1.0, scheme="eis2", native=native).y

    assert not is_native(end, np.ones(size))
    with pytest.raises(ValueError, match=named):
        end(np.ones(size), True)


def test_the_default_goes_by_the_cost_of_f_and_true_lifts_the_limit():
    def end(f, y0, native=None):
        return solve(f, y0, 0.0, 1.0, scheme="cheap4", native=native).y

    def mixing(t, y, args):
        return -(y @ np.eye(y.shape[-1])[::-1])[..., ::-1]

    def plain(t, y, args):
        return -y

    assert is_native(partial(end, plain), np.ones(500)) and is_native(partial(end, mixing), np.ones((8, 16)))
    for f, shape in [(plain, 10**5), (mixing, (64, 64)), (mixing, 200)]:
        assert not is_native(partial(end, f), np.ones(shape))
    assert_close(end(plain, np.ones(10**5), True), np.full(10**5, 1 / np.e), 1e-7)


def test_large_lanes_under_two_maps_and_their_gradient_agree_with_xla():
    def loss(native, starts, weights):
        def one(y0, w):
            return solve(lambda t, y, w: jnp.tanh(y @ w) @ w.T - y, y0, 0.0, 2.0, args=w, ts=[1.0], native=native).ys

        return (jax.vmap(jax.vmap(one, (0, None)), (None, 0))(starts, weights) ** 2).sum()

    given = [np.random.default_rng(0).normal(size=shape) / 3 for shape in ((3, 13, 11), (2, 11, 27))]
    assert_close(*(jax.value_and_grad(loss, (1, 2))(native, *given) for native in (True, False)), 1e-7)


def test_the_default_is_native_unless_turned_off_or_exported():
    def end(y0, native=None):
        return solve(decay, y0, 0.0, 1.0, args=1.0, native=native).y

    assert is_native(end, 1.0) and not is_native(lambda y0: end(y0, False), 1.0)
    assert "custom_call @jaxeis" not in jax.export.export(jax.jit(end))(1.0).mlir_module()
    with pytest.raises(ValueError, match="export"):
        jax.export.export(jax.jit(lambda y0: end(y0, True)))(1.0)
    with pytest.raises(TypeError, match="native must be"):
        end(1.0, "yes")


def test_a_change_in_jax_that_breaks_the_compiler_costs_speed_and_is_warned_of_once(monkeypatch):
    monkeypatch.setitem(flatten._CALLS, "jit", "renamed")
    monkeypatch.setattr(backend, "_failures", [])
    with pytest.warns(RuntimeWarning, match="runs on XLA.*KeyError.*native=True") as caught:
        found = [solve(lambda t, y, _, k=k: -k * y, 1.0, 0.0, 1.0, scheme="eis2").y for k in (1.25, 1.375)]
    assert len(caught) == 1
    assert_close(np.array(found), np.exp([-1.25, -1.375]), 1e-6)
