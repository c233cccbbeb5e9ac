"""Run a genetic switch until it settles, for many inducer levels at once. Each lane stops at its own time."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxeis

jax.config.update("jax_enable_x64", True)


def switch(t, y, inducer):
    return jnp.stack([inducer / (1 + y[1] ** 2), 4 / (1 + y[0] ** 2)]) - y


settled = jaxeis.Event(lambda t, y, inducer: jnp.linalg.norm(switch(t, y, inducer)) - 1e-6, direction=-1)

inducers = jnp.linspace(1, 7, 120)
found = jax.vmap(lambda x: jaxeis.solve(switch, jnp.ones(2), 0.0, jnp.inf, args=x, events=settled))(inducers)
print(f"the switch is slowest at an inducer level of {inducers[found.t.argmax()]:.2f}")

figure = Figure(figsize=(8, 3.2), layout="constrained")
levels, times = figure.subplots(1, 2)
levels.plot(inducers, found.y, ".", label=["first gene", "second gene"])
levels.set(xlabel="inducer", ylabel="steady level")
levels.legend()
times.plot(inducers, found.t, ".", color="0.3")
times.set(xlabel="inducer", ylabel="time to settle")
figure.savefig("steady_state.png", dpi=150)
