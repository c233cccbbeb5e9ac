"""Holding native code against XLA."""

import jax
import numpy as np

from jaxeis.native.call import compiled

LANES = 11
"""It fills no vector of any width."""


def numbers(random, dtype, shape):
    """Ordinary ones, mixed with those that break careless code."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "c":
        return (random.normal(size=shape) + 1j * random.normal(size=shape)).astype(dtype)
    if dtype.kind in "iu":
        info = np.iinfo(dtype)
        pool = np.array([info.min, info.max, info.max - 1, 0, 0, 1, 2, 3, 7, 31, 32, 64, 100], dtype)
        return np.where(random.random(shape) < 0.3, -random.choice(pool, shape), random.choice(pool, shape))
    special = [
        0.0,
        -0.0,
        1,
        -1,
        0.5,
        -2.5,
        2,
        np.inf,
        -np.inf,
        np.nan,
        1e30,
        -1e30,
        1e-30,
        3e9,
        88.5,
        709.5,
        -80,
        np.pi,
    ]
    scaled = random.normal(size=shape) * 10.0 ** random.choice([-9, -3, 0, 0, 0, 1, 2, 4, 7], shape)
    return np.where(random.random(shape) < 0.4, random.choice(special, shape), scaled).astype(dtype)


def assert_same(found, wanted, ulps=0, signs=True):
    for a, b in zip(found, wanted, strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind not in "fc":
            np.testing.assert_array_equal(a, b)
            continue
        info = np.finfo(a.dtype)
        scale = 0 if signs else np.max(abs(b), where=np.isfinite(b), initial=1)
        np.testing.assert_allclose(a, b, rtol=ulps * info.eps, atol=ulps * info.eps * scale + 4 * info.tiny)
        if signs and a.dtype.kind == "f":
            zero = (a == 0) & (b == 0)
            np.testing.assert_array_equal(np.signbit(a[zero]), np.signbit(b[zero]))


def check(function, *batches, shared=(), reference=None, **closeness):
    """For one lane, and for all. Each argument has lanes first; of those that are `shared`, the first serves."""

    def flat(*xs):
        return jax.tree.leaves(function(*xs))

    batched = [i not in shared for i in range(len(batches))]
    first, given = [x[0] for x in batches], [x if own else x[0] for x, own in zip(batches, batched)]
    jaxpr = jax.make_jaxpr(flat)(*first)
    wanted = (reference or jax.jit(jax.vmap(flat, [0 if own else None for own in batched])))(*given)
    assert_same(jax.jit(compiled(jaxpr, len(batches[0]), batched))(*given), wanted, **closeness)
    one = jax.jit(compiled(jaxpr))
    for lane in range(min(len(batches[0]), LANES)):
        found = one(*(x[lane] if own else x for x, own in zip(given, batched)))
        assert_same(found, [np.asarray(x)[lane] for x in wanted], **closeness)
