"""Train a small network to balance a pendulum. Its torque is held for a period, and then it looks again."""

import jax
import jax.numpy as jnp
import optax

import jaxeis

PERIOD, PIECES, MOST_TORQUE = 0.05, 60, 12.0


def pendulum(t, y, torque):
    """The angle is measured from upright."""
    return jnp.stack([y[1], 9.81 * jnp.sin(y[0]) - 0.1 * y[1] + torque])


def rollout(weights, y0):
    def piece(y, _):
        torque = MOST_TORQUE * jnp.tanh(jnp.tanh(y @ weights["in"]) @ weights["out"])
        y = jaxeis.solve(pendulum, y, 0.0, PERIOD, steps=1, args=torque).y
        return y, (y, torque)

    return jax.lax.scan(piece, y0, length=PIECES)[1]


def loss(weights, starts):
    ys, torques = jax.vmap(rollout, (None, 0))(weights, starts)
    return jnp.mean(ys[..., 0] ** 2 + 0.01 * ys[..., 1] ** 2 + 1e-3 * torques**2)


@jax.jit
def train(weights, state, key):
    updates, state = optimizer.update(jax.grad(loss)(weights, draw(key)), state)
    return optax.apply_updates(weights, updates), state


def draw(key):
    return jax.random.uniform(key, (32, 2), minval=-0.8, maxval=0.8)


first, unseen, *keys = jax.random.split(jax.random.key(0), 302)
weights = {"in": jax.random.normal(first, (2, 16)) / 2, "out": jnp.zeros(16)}
optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.02))
state = optimizer.init(weights)
for key in keys:
    weights, state = train(weights, state, key)

angles = jax.vmap(rollout, (None, 0))(weights, draw(unseen))[0][:, -1, 0]
print(f"From unseen starts, it ends upright within {abs(angles).max():.4f} radians.")
