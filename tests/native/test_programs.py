"""Random programs, which share, overwrite and carry arrays in every way that chance finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native.checks import LANES, check


def program(seed, pool, depth=0):
    """The arrays in `pool`, all of one shape, after some random operations. Each is smooth, or exact."""
    random, pool = np.random.default_rng(seed), list(pool)
    rows = len(pool[0])
    for _ in range(8 if depth == 0 else 4):
        a, b, c = (pool[k] for k in random.integers(len(pool), size=3))
        i, inner = (7 * abs(c[0, 0]) + 0.3).astype(int), 2 * random.integers(2**30) + seed % 2
        known = random.integers(rows, size=rows)

        def body(*xs, inner=inner, outer=c):
            return program(inner, [*xs, outer], depth + 1)[-len(xs) :]

        match random.integers(13 if depth < 2 else 9):
            case 0:
                new = [jnp.tanh(a * b - c)]
            case 1:
                new = [a.at[i].set(b[0])]
            case 2:
                new = [lax.dynamic_update_slice(a, a[1:], (i % 2, 0))]
            case 3:
                new = [a[known], a[::-1]]
            case 4:
                new = [a.at[known].add(b) / 3]
            case 5:
                new = [jnp.where(a > 0.1, b, c), a]
            case 6:
                new = [(a - b.mean(0) * jnp.tanh(c[i])) / 2]
            case 7:
                new = [jnp.sin(a @ b.T @ c / (a.size + (a * a + b * b + c * c).sum()))]
            case 8:
                new = [jnp.roll(a, 1, 1).reshape(-1).at[i].add(1).reshape(a.shape)]
            case 9:
                new = lax.fori_loop(0, 3, lambda _, xs: body(*xs), [a, b])
            case 10:
                new = lax.cond(c[1, 0] > 0.1, body, lambda *xs: list(xs[::-1]), a, b)
            case 11:
                new = lax.scan(lambda x, row: (y := body(x + row)[0], y[0]), a, b)
            case 12 if seed % 2:
                new = lax.fori_loop(0, i % 4, lambda _, xs: body(*xs), [a, b])
            case _:
                new = [a * 0.5]
        pool += new
    return pool


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.exhaustive(keep=[*"012345"])
def test_a_random_program_and_its_gradient(seed):
    shape = [(2, 1), (3, 2), (5, 7), (3, 25), (18, 5)][seed % 5]

    def function(a, b):
        found = program(seed, [a, b])
        return sum((k + 1) * x.sum() for k, x in enumerate(found[-6:])), found[-3:]

    function = function if seed % 2 else jax.value_and_grad(function, (0, 1), has_aux=True)
    given = np.random.default_rng(seed).normal(size=(2, LANES, *shape))
    check(function, *given, shared=[1] * (seed % 3 == 0), ulps=1e6, signs=False)
