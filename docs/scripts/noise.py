"""Draw docs/figures/noise.png and print its table: where depolarizing noise ends the gain.

With the argument `tuning`, print instead what tuning the coefficients for the noise gains.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from scipy.special import gammaln, logsumexp

import jaxqse as qse
from jaxqse.cli._outputs import write_figure
from jaxqse.plots._figures import new_figure, style

STRENGTHS = (0.1, 0.03, 0.01, 0.003)


def copies(n, p):
    """The least mean infidelity from n depolarized copies of a qubit; never inconclusive.

    The best measurement finds the total spin j, and then estimates the direction with fidelity
    ½ + <J_z> / 2(j + 1).
    """
    spread = 12 * np.sqrt(n * p) + 40  # k = n/2 − j lies near np/2
    k = np.arange(max(int(n * p / 2 - spread), 0), min(int(n * p / 2 + spread), n // 2) + 1)
    j = n / 2 - k
    log_multiplicity = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 2) + np.log(2 * j + 1)
    # Each state has k + flips spins down. Past 60 flips the weights are below rounding.
    flips = np.arange(61)[:, None]
    logs = log_multiplicity + (k + flips) * np.log(p / 2) + (n - k - flips) * np.log1p(-p / 2)
    logs = np.where(flips <= 2 * j, logs, -np.inf)
    return np.exp(logsumexp(logs, b=(flips + 1) / (2 * (j + 1))))


def gains(n, p):
    """Copies' infidelity over the probe's, if inconclusive runs guess or are repeated."""
    result = qse.noisy_performance(qse.Probe.optimal(2, n), qse.Channel.depolarizing(2, p))
    conclusive, infidelity = float(result.conclusive), float(result.infidelity)
    guess = copies(n, p) / (conclusive * infidelity + (1 - conclusive) / 2)
    spent = n / conclusive
    whole = int(spent)
    rival = np.interp(spent, [whole, whole + 1], [copies(whole, p), copies(whole + 1, p)])
    return guess, rival / infidelity


def last_gain(p, rule, low, high):
    """The largest even n with a gain, by bisection between one with a gain and one without."""
    while high - low > 2:
        middle = (low + high) // 4 * 2
        low, high = (middle, high) if gains(middle, p)[rule] > 1 else (low, middle)
    return low


def tuning_gain(d, n, p):
    """The share of `Probe.optimal`'s noisy infidelity that the best coefficients remove."""
    probe, noise = qse.Probe.optimal(d, n), qse.Channel.depolarizing(d, p)

    def form(f):  # quadratic in f, since the chance of a conclusive run does not depend on f
        return qse.noisy_performance(qse.Probe(d, probe.L, probe.N, f), noise).infidelity * (f @ f)

    least = np.linalg.eigvalsh(jax.jit(jax.hessian(form))(probe.coefficients))[0] / 2
    return 1 - least / float(qse.noisy_performance(probe, noise).infidelity)


def print_tuning():
    print("d | n | gain at np = 0.5, 1, 2, 4")
    for d, n in [(2, 20), (2, 200), (2, 1000), (8, 100), (8, 1000), (64, 10_000)]:
        gained = (f"{100 * tuning_gain(d, n, errors / n):.2g} %" for errors in (0.5, 1, 2, 4))
        print(d, n, *gained, sep=" | ", flush=True)


def main():
    figure, axes = new_figure(2)
    print("p | guess: best n, gain, last n | repeat: best n, gain, last n")
    for series, p in enumerate(STRENGTHS):
        sizes, curves = [], []
        for n in np.unique(2 * np.round(2 ** np.arange(0, 13, 0.2)).astype(int)).tolist():
            sizes.append(n)
            curves.append(gains(n, p))
            if n > 4 and max(curves[-1]) < 0.7:
                break
        cells = [p]
        for rule, (axis, curve) in enumerate(zip(axes, np.transpose(curves), strict=True)):
            look = style(series)
            axis.loglog(sizes, curve, label=f"p = {p:g}", **(look | {"marker": ""}))
            last = np.flatnonzero(curve > 1)[-1]
            end = last_gain(p, rule, sizes[last], sizes[last + 1])
            axis.plot(end, 1, **(look | {"linestyle": ""}))
            cells += [sizes[curve.argmax()], f"{curve.max():.2f}", end]
        print(*cells, sep=" | ", flush=True)
    titles = ("An inconclusive run guesses", "An inconclusive run is repeated")
    for axis, title, top in zip(axes, titles, (3, 50), strict=True):
        axis.axhline(1, color="0.5", linewidth=0.8)
        axis.set(title=title, xlabel="queries n in one run", ylim=(0.5, top))
        axis.set_ylabel("gain: infidelity of noisy copies / of the probe")
    axes[0].set_xlim(2, 60)
    axes[0].set_yticks([0.5, 1, 2, 3], ["0.5", "1", "2", "3"])
    axes[0].set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes[0].tick_params(which="minor", labelleft=False, labelbottom=False)
    axes[1].legend(title="depolarizing, d = 2")
    write_figure(figure, Path(__file__).parents[1] / "figures" / "noise.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_tuning() if sys.argv[1:] == ["tuning"] else main()
