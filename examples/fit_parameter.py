"""Find a pendulum's length from one observed angle, by Newton's method through the solver."""

import jax
import jax.numpy as jnp

import jaxeis

jax.config.update("jax_enable_x64", True)


def pendulum(t, y, length):
    return jnp.stack([y[1], -9.81 / length * jnp.sin(y[0])])


def angle(length):
    return jaxeis.solve(pendulum, jnp.array([1.0, 0.0]), 0.0, 0.6, steps=20, args=length).y[0]


observed = angle(1.7)
angle_and_slope = jax.jit(jax.value_and_grad(angle))
length = 1.0
for _ in range(6):
    value, slope = angle_and_slope(length)
    length -= float((value - observed) / slope)
print(f"length {length:.8f}, true 1.7")
