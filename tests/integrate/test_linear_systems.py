"""Random linear systems with forcing, jumps, an event and a mass matrix, against the matrix exponential.

Starts and parameters are often exactly 0. One compiled program serves all the draws of a kind.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.linalg import expm

from jaxeis import Event, solve

END, TIMES = 6.0, np.array([0.01, 2.2, 6.0])
KINDS = ["explicit", "stiff", "regular mass", "singular mass"]


def draw(seed, kind):
    random = np.random.default_rng(seed)

    def sparse(*shape):
        return random.normal(size=shape) * (random.random(shape) < 0.5) * (random.random() < 0.6)

    spin, mass = random.normal(size=(3, 3)) * random.choice([0, 1, 4]), np.eye(3)
    matrix = spin - spin.T - np.diag(random.choice([0, 0.3, 5 if kind == "explicit" else 1e4], 3))
    if "mass" in kind:
        mass = np.diag([1, 2, 1.0 * (kind == "regular mass")])
        matrix[2, 2] -= 3
    mixing = np.eye(3) + 0.3 * random.uniform(-1, 1, (3, 3)) * ("mass" in kind) * (seed % 2)
    fixed = {
        "mass": mass,
        "mixing": mixing * 10.0 ** random.choice([-6, 0, 0, 6], (3, 1)) if "mass" in kind else mixing,
    }
    fixed["pace"] = random.uniform(0.5, 9)
    moving = {"y0": sparse(3), "matrix": matrix, "push": sparse(3), "dose": sparse(3), "kick": sparse(3)}
    return moving | {"when": random.uniform(0.1, 2, 1), "alarm": random.uniform(2.5, 5.5)}, fixed


@cache
def solver(kind):
    def states(p, fixed):
        def f(t, y, p):
            return fixed["mixing"] @ (p["matrix"] @ y + p["push"] * jnp.sin(fixed["pace"] * t))

        options = {"stiff": kind != "explicit", "jump_ts": p["when"], "on_jump": lambda i, y, p: y + p["dose"]}
        options["events"] = Event(lambda t, y, p: t * t - p["alarm"] ** 2, 1, lambda t, y, p: 0.5 * y + p["kick"])
        if "mass" in kind:
            options |= {"mass": fixed["mixing"] @ fixed["mass"], "initialize": True}
        return solve(f, p["y0"], 0.0, END, args=p, ts=TIMES, rtol=1e-9, **options).ys

    def weighted(p, fixed, weights):
        return (weights * states(p, fixed)).sum()

    return jax.jit(states), jax.jit(jax.grad(weighted))


def exact(p, fixed):
    """The forcing is two more unknowns, and an algebraic one is eliminated. It is analytic, for a complex step."""
    full = np.zeros((5, 5), complex)
    full[:3, :3], full[:3, 3], full[3, 4], full[4, 3] = p["matrix"], p["push"], fixed["pace"], -fixed["pace"]
    mass, fill = np.append(np.diag(fixed["mass"]), [1, 1]), np.eye(5, dtype=complex)
    if mass[2] == 0:
        fill[2] -= full[2] / full[2, 2]
    generator = (full @ fill) * np.divide(1, mass, out=np.zeros(5), where=mass > 0)[:, None]

    def at(end):
        y, t = np.append(p["y0"], [0, 1]), 0
        for time, factor, gain in ((p["when"][0], 1, p["dose"]), (p["alarm"], 0.5, p["kick"])):
            if time.real < end:
                y, t = expm((time - t) * generator) @ y, time
                y[:3] = factor * y[:3] + gain
        return (fill @ expm((end - t) * generator) @ y)[:3]

    return np.array([*map(at, TIMES)])


def errors(seed, kind):
    (p, fixed), weights = draw(seed, kind), np.random.default_rng(seed).normal(size=(3, 3))
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: np.asarray(x, complex), p))
    nudged = (jax.tree.map(np.asarray, unravel(flat + 1e-30j * unit)) for unit in np.eye(len(flat)))
    wanted = exact(p, fixed).real, np.array([(weights * exact(x, fixed)).sum().imag * 1e30 for x in nudged])
    found = solver(kind)[0](p, fixed), ravel_pytree(solver(kind)[1](p, fixed, weights))[0]
    return [float(abs(a - b).max() / (1 + abs(b).max())) for a, b in zip(found, wanted)]


@pytest.mark.parametrize("draws", [12, 600])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.exhaustive(keep=["explicit-12"])
def test_values_and_gradients_meet_the_tolerance(kind, draws):
    found = {seed: errors(seed, kind) for seed in range(draws)}
    assert not {seed: x for seed, x in found.items() if not (x[0] < 2e-7 and x[1] < 1e-6)}
