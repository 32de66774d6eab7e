"""Draw the README's figure: gradient descent through the sampled likelihood."""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxqse as qse
from jaxqse.cli._outputs import write_figure
from jaxqse.plots._figures import new_figure, style

paper = qse.Probe.analytic(d=3, n=18)
key_U, key_V = jax.random.split(jax.random.key(0))
U = qse.haar_unitary(key_U, 3)


def infidelity(f):
    return qse.haar_average(key_V, qse.Probe(*paper.split, f), U, 100_000).infidelity


path = [jnp.ones(paper.L + 1) / 2]
for _ in range(30):
    path.append(path[-1] - jax.grad(infidelity)(path[-1]))
probes = [qse.Probe(*paper.split, f) for f in path]
best = qse.Probe.optimal(3, 18, L=paper.L)

figure, (left, right) = new_figure(2)
figure.set_figheight(3.2)
left.plot(paper.coefficients, label="the paper's", **style(0))
left.plot(probes[-1].coefficients, label="found by jax.grad", **style(1))
left.plot(probes[0].coefficients, label="start", **style(3))
left.set(xlabel="$i$", ylabel="coefficient $f_i$", xticks=range(paper.L + 1), title="d = 3, n = 18")
right.axhline(paper.infidelity(), label="the paper's", **style(0) | {"marker": ""})
right.plot([probe.infidelity() for probe in probes], label="gradient descent", **style(1))
right.axhline(best.infidelity(), label="the exact optimum", **style(2) | {"marker": ""})
right.set(xlabel="step", ylabel="exact mean infidelity")
left.legend()
right.legend()
write_figure(figure, Path(__file__).parents[1] / "figures" / "gradient.png")
print(*(probe.infidelity() for probe in (paper, probes[-1], best)))
