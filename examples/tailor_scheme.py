"""Learn a scheme for one model and one tolerance, and draw what it saves on starts that it never saw."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxeis

jax.config.update("jax_enable_x64", True)


def rigid_body(t, y, args):
    return jnp.stack([y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]])


starts = np.array([0.0, 1.0, 1.0]) + np.random.default_rng(0).uniform(-0.2, 0.2, (19, 3))
problems = [jaxeis.Problem(rigid_body, y0, 0.0, 20.0) for y0 in starts[:3]]
tailored = jaxeis.learn(problems, init="accurate6", rtol=1e-7, iterations=60, name="rigid_body").scheme
jaxeis.save_scheme(tailored, "rigid_body.json")


def work(scheme):
    """The error and the evaluations at each tolerance, as geometric means over the fresh starts."""

    def solve(rtol):
        ts = jnp.linspace(0.0, 20.0, 41)
        return jax.vmap(lambda y0: jaxeis.solve(rigid_body, y0, 0.0, 20.0, scheme=scheme, rtol=rtol, ts=ts))(starts[3:])

    exact, *runs = map(solve, [1e-13, *np.geomspace(1e-9, 1e-4, 16)])
    return np.exp(np.log([[abs(run.ys - exact.ys).max((1, 2)), run.evals] for run in runs]).mean(2)).T


curves = {"the default": work(None), "tailored": work(tailored)}
before, after = (np.interp(np.log(1e-7), np.log(errors), evals) for errors, evals in curves.values())
print(f"For an error of 1e-7: {before:.0f} evaluations before, {after:.0f} after; a share of {after / before:.2f}")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for label, (errors, evals) in curves.items():
    axes.semilogx(errors, evals, "o-", markersize=4, label=label)
axes.set(xlabel="largest error", ylabel="evaluations of $f$", ylim=0, title="A rigid body, from 16 fresh starts")
axes.invert_xaxis()
axes.legend()
figure.savefig("tailor_scheme.png", dpi=150)
