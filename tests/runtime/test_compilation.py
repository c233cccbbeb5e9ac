import gc
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    ADAPTIVE,
    FIXED,
    assert_close,
    both_modes,
    circle,
    counting_compilations,
    decay,
    duffing,
    scipy_solve,
)

from jaxeis import solve
from jaxeis.integrate.compiled import run


def compiled(function, *args):
    return jax.jit(function).lower(*args).compile()


def memory(function):
    return compiled(function, jnp.ones(2000)).memory_analysis().temp_size_in_bytes


def total(**options):
    return lambda y0: solve(lambda t, y, args: -jnp.sin(y), y0, 0.0, 1.0, scheme="eis2", **options).y.sum()


def test_memory_does_not_follow_the_steps():
    ts = np.linspace(0, 1, 5)
    assert memory(total(steps=10_000, ts=ts)) < 1.1 * memory(total(steps=100, ts=ts))
    short, long = (memory(jax.grad(total(steps=n, checkpoint=True))) for n in (100, 10_000))
    assert long < 12 * short


def test_an_adaptive_gradient_keeps_nothing_for_steps_not_taken():
    assert memory(jax.grad(total(max_steps=10**9))) == memory(jax.grad(total(max_steps=1000)))


def test_a_gradient_through_many_solves_keeps_few_states_of_each():
    def chain(y0):
        return jax.lax.scan(lambda y, _: (solve(lambda t, y, _: -y, y, 0.0, 0.1).y, None), y0, length=100)[0].sum()

    assert memory(jax.grad(chain)) < 100 * 183 * 2000 * 8  # Diffrax keeps 183 vectors for each.


@pytest.mark.parametrize(
    ("shape", "options", "cure"),
    [
        ((1, 10**7), {"dense": True}, "max_steps"),
        ((10**6, 10), {"dense": True}, "max_steps"),
        ((10**5, 3000), {"stiff": True, "steps": 10}, "lax.map"),
        ((1, 3000), {"stiff": True, "steps": 10**7}, "checkpoint"),
    ],
)
def test_a_size_that_cannot_fit_is_refused_when_tracing(shape, options, cure):
    def loss(y0):
        return jax.vmap(lambda y0: solve(lambda t, y, _: y.sum() - y, y0, 0.0, 1.0, **options).y)(y0).sum()

    with pytest.raises(ValueError, match=cure):
        jax.eval_shape(jax.grad(loss), jax.ShapeDtypeStruct(shape, float))


def test_the_programs_of_dead_lambdas_are_released():
    counts = []
    for k in range(12):
        solve(lambda t, y, args, k=k: -k * y, 1.0, 0.0, 1.0, steps=2, scheme="eis2")
        gc.collect()
        counts.append(len(run._entries))
    assert counts[-1] <= counts[5]


@both_modes
def test_a_second_call_with_other_values_compiles_nothing(mode):
    solve(duffing, np.ones(2), 0.0, 1.0, args=1.0, ts=np.array([0.5]), **mode)
    with counting_compilations() as events:
        solve(duffing, np.zeros(2), 0.5, 3.0, args=2.0, ts=np.array([0.7]), **mode)
        assert not events
        solve(duffing, np.zeros(2), 0.5, 3.0, args=2.0, ts=np.array([0.7, 0.8]), **mode)
        assert events


def test_other_numbers_of_steps_compile_nothing_outside_jit():
    solve(decay, 1.0, 0.0, 1.0, dt=0.1, args=1.0)
    with counting_compilations() as events:
        assert solve(decay, 1.0, 0.0, 5.0, dt=0.05, args=1.0).y == pytest.approx(np.exp(-5), rel=1e-9)
    assert not events


def test_new_lambdas_and_what_they_hold_are_released():
    gc.collect()
    references = []
    for i in range(2):
        weights = jnp.full(3, 1.0 + i)
        f = lambda t, y, args, weights=weights, i=i: -weights * y - 0.1 * i  # noqa: E731
        solve(f, np.ones(3), 0.0, 1.0, steps=2, scheme="eis2")
        references += [weakref.ref(f), weakref.ref(weights)]
    del f, weights
    gc.collect()
    assert not any(reference() is not None for reference in references)


@both_modes
@pytest.mark.exhaustive
def test_nested_lanes_of_a_mixed_pytree_match_the_closed_form(mode):
    def f(t, y, rate):
        return {"spin": rate * jnp.stack([y["spin"][1], -y["spin"][0]]), "fade": -rate * y["fade"]}

    def solution(rate):
        y0 = {"spin": circle(0.0), "fade": np.ones((1, 1), complex)}
        return solve(f, y0, 0.0, 1.0, args=rate, ts=ts, scheme="cheap4", **mode)

    rates, ts = np.linspace(0, 1, 91).reshape(7, 13), np.array([0.3, 0.6])
    found = jax.vmap(jax.vmap(solution))(rates)
    assert found.y["fade"].dtype == complex and found.block["fade"].shape == (7, 13, 4, 1, 1)
    assert_close((found.y["fade"][..., 0, 0], found.ys["spin"][3, 5]), (np.exp(-rates), circle(rates[3, 5] * ts)), 1e-8)


MATRIX = np.random.default_rng(0).normal(size=(3, 3)) / 3


def library_calls(t, y, args):
    return -y.at[0].set(jnp.sort(y)[0]) - jnp.linalg.solve(np.eye(3) + MATRIX, jnp.fft.fft(y).real) / 9 + MATRIX @ y / 9


def test_any_operation_in_f_compiles_and_differentiates_in_lanes(optimized):
    f, lanes = library_calls, 75
    y0 = np.array([0.1, 0.7, 1.5])

    def end(size):
        return jax.vmap(lambda y0: solve(lambda *x: size * f(*x), y0, 0, 1, scheme="eis2").y)(
            np.tile(y0, (lanes, 1))
        ).mean()

    value, gradient = jax.jit(jax.value_and_grad(end))(1.0)
    wanted = scipy_solve(f, y0, 0, 1).y[:, -1]
    assert_close((value, gradient), (wanted.mean(), f(1.0, jnp.asarray(wanted), None).mean()), 1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("mode", [FIXED, ADAPTIVE | {"ts": np.array([0.5])}], ids=["fixed", "adaptive"])
@pytest.mark.exhaustive(keep=["adaptive-cuda"])
def test_accelerators_get_no_callback_no_matmul_and_no_cpu_tuning(platform, mode, monkeypatch):
    # This takes out the barrier of `with_row`, which a GPU needs. Those for the CPU are in a rule that is already made.
    monkeypatch.setattr(jax.lax, "optimization_barrier", lambda x: x)

    def loss(y0):
        return jax.vmap(lambda y0: solve(duffing, y0, 0.0, 1.0, args=1.0, scheme="cheap4", **mode).y)(y0).sum()

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])(jnp.ones((400, 2)))
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"stablehlo\.(custom_call|dot|send|recv|outfeed)|optimization_barrier", text)
