"""`optimize_probe` on the mean infidelity, against SciPy's L-BFGS-B with the same JAX gradient.

The peer runs on the coefficients f, as a user would write it, and on g = Bf, the variables that
suit this one loss best. It is stopped as soon as it is within 1e-8 of the known optimum, whereas
ours has to find out for itself that it has converged.
"""

import jax
import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize

import jaxqse as qse
from benchmarks.harness import Row, agree, best_blas, once, steady
from jaxqse.probe._coefficients import infidelity_factors, lowest_mode
from jaxqse.probe._split import Split

SIZES = [(2, 1000), (3, 100), (64, 300)]
ACCURACY = 1e-8


def peer(value_and_gradient, split, f, exact, precondition):
    u, v = infidelity_factors(split)
    B = np.asfortranarray([u, np.append(-v[1:], 0.0)])

    def solve(x, trans):
        return dtbtrs(B, x[:, None], uplo="L", trans=trans)[0][:, 0] if precondition else x

    def objective(x):
        value, gradient = value_and_gradient(solve(x, "N"))
        return float(value) / exact, solve(np.asarray(gradient), "T") / exact

    def stop(intermediate_result):
        if intermediate_result.fun < 1 + ACCURACY:
            raise StopIteration

    x = u * f - v * np.append(0.0, f[:-1]) if precondition else f
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**6}
    return minimize(objective, x, jac=True, method="L-BFGS-B", callback=stop, options=options)


def run(quick):
    for d, L in SIZES[1:2] if quick else SIZES:
        split = Split(d, L, (d + 1) * L)
        exact = lowest_mode(split)[0]
        gradient = jax.jit(jax.value_and_grad(lambda f, s=split: qse.Probe(*s, f).infidelity()))
        starts = {"flat": np.ones(L + 1), "random": np.random.default_rng(0).standard_normal(L + 1)}
        compiling = None
        for name, f in starts.items():
            start = qse.Probe(*split, f)
            result, first = once(qse.optimize_probe, start)
            agree(result.probe.infidelity(), exact, ACCURACY)
            seconds = steady(qse.optimize_probe, start, budget=0.3)
            compiling = compiling or max(first - seconds, 0.0)
            notes = {
                "relative_error": float(result.probe.infidelity()) / exact - 1,
                "converged": result.converged,
                "steps": len(result.losses) - 1,
                "steps_to_1e-8": int(np.argmax(result.losses < exact * (1 + ACCURACY))),
            }
            for precondition, variables in [(False, "f"), (True, "g = Bf")]:
                arguments = (gradient, split, np.asarray(start.coefficients), exact, precondition)
                theirs = peer(*arguments)
                agree(theirs.fun, 1.0, ACCURACY)
                yield Row(
                    f"optimize_probe, d = {d}, L = {L}, {name} start",
                    seconds,
                    peer=f"SciPy L-BFGS-B on {variables}",
                    peer_seconds=best_blas(peer, *arguments, budget=0.1),
                    target_seconds=30 - compiling,  # the 30 s includes compiling
                    compile_seconds=compiling,
                    notes=notes | {"peer_steps": theirs.nit},
                )
