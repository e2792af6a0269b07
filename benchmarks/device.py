"""Gradients, a prediction and a fit on the default device, beside the CPU. They must agree."""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from numpyro import handlers

import jaxspec as js
from benchmarks import surveys
from benchmarks.harness import Row, run_parts, time_calls
from jaxspec.runtime import device

KNOTS = js.SplineBasis(0.0, 6.0, 20)
BETA = -np.abs(KNOTS.knots - 2)
# A whole fit is random, and a GPU's sums are not ordered, so it agrees only to its own error.
TOLERANCES = {"fit": 0.02, "survey": 0.02}

Job = Callable[[], np.ndarray]


def data(size: int) -> tuple[np.ndarray, np.ndarray]:
    x = (rng := np.random.default_rng(0)).random((size, 2))
    return x, np.sin(9 * x[:, 0]) + 0.3 * rng.normal(size=size)


def spline(beta: jax.Array) -> js.Kernel:
    return js.SpectralKernel(js.SplineSpectrum(KNOTS, beta), 2)


def monte_carlo(beta: jax.Array) -> js.Kernel:
    return js.MonteCarloKernel(js.SplineSpectrum(KNOTS, beta), 2, jax.random.key(0))


def of_process(kernel: Callable, is_dense: bool, size: int) -> Job:
    x, y = data(size)

    def density(beta: jax.Array, x: jax.Array, y: jax.Array, solver: js.Vecchia) -> jax.Array:
        return js.GaussianProcess(kernel(beta), x, noise=0.1, solver=solver).log_prob(y)

    arguments = jax.device_put((BETA, x, y, None if is_dense else js.Vecchia(x)))
    return partial(jax.jit(jax.grad(density)), *arguments)


def of_basis(size: int) -> Job:
    (x, y), basis = data(size), js.FourierBasis.from_locations([[0, 0], [1, 1]])
    weights = np.random.default_rng(0).normal(size=np.prod(basis.shape))

    def misfit(beta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        field = handlers.substitute(js.sample_field, {"f_weights": weights})(
            "f", spline(beta), basis
        )
        return ((field(x) - y) ** 2).sum()

    return partial(jax.jit(jax.grad(misfit)), *jax.device_put((BETA, x, y)))


def prediction(size: int) -> Job:
    x, y = data(size)
    process = js.GaussianProcess(spline(BETA), x, noise=0.1, solver=js.Vecchia(x))
    return lambda: process.predict(y, 1 - x[::10]).mean


def whole_fit(size: int) -> Job:
    x, y = data(size)
    return lambda: js.fit(x, y, progress=False).predict(x[:100], progress=False).mean


def whole_survey(size: int) -> Job:
    table = surveys.survey(size)
    return lambda: np.log(surveys.sampled(table, "matern").predict("count", table[:100]).mean)


def timed(job: Job) -> tuple[np.ndarray, float]:
    found = []
    seconds = time_calls(lambda: found.append(np.asarray(job())), 1)["median_s"]
    return found[-1], seconds


def beside_the_cpu(args: argparse.Namespace) -> list[Row]:
    jax.config.update("jax_enable_x64", True)
    jobs = {
        "dense": (partial(of_process, spline, True), args.dense),
        "monte carlo": (partial(of_process, monte_carlo, True), args.dense // 5),
        "vecchia": (partial(of_process, spline, False), args.large),
        "basis": (of_basis, args.large),
        "prediction": (prediction, args.large),
        "fit": (whole_fit, args.large // 10),
        "survey": (whole_survey, args.large // 10),
    }
    rows = []
    for name, (build, size) in jobs.items():
        found, seconds = timed(build(size))
        with jax.default_device(jax.local_devices(backend="cpu")[0]), device.forced_plan("cpu"):
            expected, cpu_seconds = timed(build(size))
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        if not difference < TOLERANCES.get(name, 1e-6):
            raise ArithmeticError(f"The {name} differs from the CPU's by {difference:.1e}.")
        times = {"device_s": seconds, "cpu_s": cpu_seconds, "gain": cpu_seconds / seconds}
        rows.append({"job": name, "sites": size, "difference": difference} | times)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dense", type=int, default=10_000, help="sites")
    parser.add_argument("--large", type=int, default=1_000_000, help="sites")
    run_parts("device", parser, beside_the_cpu)
