"""Run by test_many_devices.py, in a process with four CPU devices. The arguments: a kind of steps, and a part."""

import re
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import assert_close

from jaxeis import Event, solve

jax.config.update("jax_enable_x64", True)
FIXED = sys.argv[1] == "fixed"
MODE = {"scheme": "eis3a"} | ({"steps": 200} if FIXED else {"rtol": 1e-9})
MESH = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
RATES = np.linspace(0.1, 2, 8)


def collectives_in_loops(function, *args):
    text = jax.jit(function).lower(*args).compile().as_text()
    bodies = dict(re.findall(r"^(%[\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    reached, waiting = set(), re.findall(r"(?:body|condition)=(%[\w.\-]+)", text)
    assert waiting
    while waiting:
        if (name := waiting.pop()) in bodies and name not in reached:
            reached.add(name)
            waiting += re.findall(r"%[\w.\-]+", bodies[name])
    return set(
        re.findall(r" (all-reduce|all-gather|all-to-all|collective-permute)", "".join(bodies[x] for x in reached))
    )


def ensemble(rates, shared, **options):
    """y0 is the same on all devices, and `shared` is both closed over and in args."""

    def f(t, y, args):
        return -args[0] * args[1] * shared * y

    return jax.vmap(
        lambda rate: solve(f, 1.0, 0.0, 1.0, args=(rate, shared), ts=np.array([0.5, 1]), **MODE, **options).ys[1]
    )(rates)


def check_ensemble(function, rates, loops_are_free):
    gradient = jax.grad(lambda *x: function(*x).sum(), (0, 1))
    assert_close(jax.jit(function)(rates, 1.0), np.exp(-RATES), 1e-7)
    assert_close(jax.jit(gradient)(rates, 1.0), (-np.exp(-RATES), -2 * RATES @ np.exp(-RATES)), 1e-6)
    if loops_are_free:
        assert not collectives_in_loops(gradient, rates, 1.0)


def mapped(native):
    return jax.shard_map(partial(ensemble, native=native), mesh=MESH, in_specs=(P("x"), P()), out_specs=P("x"))


def ensembles():
    check_ensemble(mapped(True), RATES, False)
    sharded = jax.device_put(RATES, NamedSharding(MESH, P("x")))
    check_ensemble(ensemble, sharded, False)
    if FIXED:
        assert not collectives_in_loops(jax.grad(lambda rates: ensemble(rates, 1.0).sum()), sharded)


def refilled(dose):
    """Only the dose differs between devices."""
    options = {"jump_ts": [0.5], "on_jump": lambda i, y, dose: y + dose, "events": Event(lambda t, y, dose: y - 0.5)}
    return solve(lambda t, y, dose: -y, 1.0, 0.0, 2.5, args=dose[0], **options, **MODE).t[None]


def meshes():
    check_ensemble(mapped(False), RATES, True)
    explicit = jax.make_mesh((4,), ("x",), (AxisType.Explicit,))
    assert_close(jax.jit(ensemble)(jax.device_put(RATES, NamedSharding(explicit, P("x"))), 1.0), np.exp(-RATES), 1e-7)
    with jax.set_mesh(explicit):
        check_ensemble(ensemble, jax.device_put(RATES, P("x")), False)
    ends = jax.jit(jax.shard_map(refilled, mesh=MESH, in_specs=P("x"), out_specs=P("x")))(RATES[::2])
    assert_close(ends, 0.5 + np.log(2 * (np.exp(-0.5) + RATES[::2])), 1e-6)


def options():
    """The other paths of a gradient, in lanes that are sharded over an explicit mesh."""

    def total(rates, f, size, **given):
        return jax.vmap(lambda rate: solve(f, jnp.ones(size), 0.0, 1.0, args=rate, **given).y[0])(rates).sum()

    def two_rates(t, y, rate):
        return jnp.where(y > 0.5, -rate * y, -3 * y)

    with jax.set_mesh(jax.make_mesh((4,), ("x",), (AxisType.Explicit,))):
        for f, size, given, wanted in [
            (two_rates, 2, {}, -12 * np.log(2) * np.exp(-3)),
            (lambda t, y, rate: -rate * y, 2, {"stiff": True}, -np.exp(-1)),
            (lambda t, y, rate: -rate * y, 40, {"dense": True, "max_steps": 64}, -np.exp(-1)),
        ]:
            gradient = jax.jit(jax.grad(partial(total, f=f, size=size, **given)))
            assert_close(np.asarray(gradient(jax.device_put(np.ones(4), P("x")))), np.full(4, wanted), 1e-6)


# A periodic heat equation, whose state is itself sharded.
WAVE = np.sin(2 * np.pi * np.arange(64) / 64)
DAMPING = np.exp(2 * np.cos(2 * np.pi / 64) - 2)


def heat(y0):
    return solve(lambda t, y, args: jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1), y0, 0.0, 1.0, **MODE).y


def heat_by_halos(y0):
    def f(t, y, args):
        left = jax.lax.ppermute(y[-1:], "x", [(i, (i + 1) % 4) for i in range(4)])
        right = jax.lax.ppermute(y[:1], "x", [(i, (i - 1) % 4) for i in range(4)])
        return jnp.concatenate([left, y[:-1]]) - 2 * y + jnp.concatenate([y[1:], right])

    found = solve(f, y0, 0.0, 1.0, **MODE)
    return found.y, found.ok


def states():
    wave = jax.device_put(WAVE, NamedSharding(MESH, P("x")))
    by_halos = jax.shard_map(heat_by_halos, mesh=MESH, in_specs=P("x"), out_specs=(P("x"), P()))
    for function in (heat, lambda y0: by_halos(y0)[0]):
        energy = jax.value_and_grad(lambda y0, function=function: (function(y0) ** 2).sum() / 2)
        assert_close(jax.jit(energy)(wave), (16 * DAMPING**2, DAMPING**2 * WAVE), 1e-7)
        found = collectives_in_loops(energy, wave)
        assert "collective-permute" in found and not found & {"all-gather", "all-to-all"}


{"ensembles": ensembles, "meshes": meshes, "options": options, "states": states}[sys.argv[2]]()
print("all agree")
