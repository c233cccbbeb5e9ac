"""Improve one of the paper's schemes on two problems, and judge it on a third."""

import jax
import jax.numpy as jnp

import jaxeis

jax.config.update("jax_enable_x64", True)


def van_der_pol(t, y, mu):
    return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def rigid_body(t, y, args):
    return jnp.stack([y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]])


problems = [
    jaxeis.Problem(lambda t, y, args: -(y**2), 1.0, 0.0, 2.0, exact=lambda t: 1 / (1 + t)),
    jaxeis.Problem(van_der_pol, jnp.array([2.0, 0.0]), 0.0, 10.0, args=0.5),
]
learned = jaxeis.learn(problems, init="eis3a", name="mine").scheme
print(jaxeis.analyze(learned))
jaxeis.save_scheme(learned, "mine.json")

before, after = (
    jaxeis.convergence(rigid_body, jnp.array([0.0, 1.0, 1.0]), 0.0, 12.0, [300], scheme).error[0]
    for scheme in ("eis3a", learned)
)
print(f"On an unseen problem: error {before:.1e} before, {after:.1e} after; gain {before / after:.1f}")
