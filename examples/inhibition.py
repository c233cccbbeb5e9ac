"""Why the order rises: an inhibiting step shrinks the last step's truncation error by O(dt)."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeis

schemes = [*map(jaxeis.get_scheme, ["eis2", "eis3a", "butcher"]), jaxeis.adams_bashforth(2)]
counts = 10 * 2 ** np.arange(5)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for scheme, marker in zip(schemes, "osD^"):
    runs = [jaxeis.duhamel_error(scheme, -1.0, lambda t: np.exp(-t), 0.0, 1 / n, n) for n in counts]
    survival = [run.survival.max() for run in runs]
    left.loglog(1 / counts, survival, marker=marker, label=scheme.name)
    right.loglog(1 / counts, [abs(run.error[-1]).max() / abs(run.truncation).max() for run in runs], marker=marker)
    print(f"{scheme.name}: |Q tau| / |tau| has slope {abs(np.polyfit(np.log(counts), np.log(survival), 1)[0]):.1f}")
left.set(xlabel=r"$\Delta t$", ylabel=r"$\|Q\tau\| \, / \, \|\tau\|$", title="What one step leaves of an error")
right.set(xlabel=r"$\Delta t$", ylabel=r"$\|E\| \, / \, \|\tau\|$", title="The global error, by Duhamel's sum")
for axes in (left, right):
    axes.set_xticks(1 / counts, [f"1/{n}" for n in counts])
    axes.set_xticks([], minor=True)
left.legend()
figure.savefig("inhibition.png", dpi=150)
