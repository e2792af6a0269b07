"""Time, memory and error of the literal and tabulated likelihoods, and Ensley's figure 2.2."""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro

import jaxspec as js
from benchmarks import monte_carlo_field as field
from benchmarks.harness import OUTPUT, Row, in_own_process, print_table, save_json, time_calls
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.plot.style import panels, save
from jaxspec.solvers.dense import Packing

# The literal gradient's memory is that of one chunk, so a few chunks show it.
GRADIENT_DRAWS = 200


def make_kernel(name: str, num_draws: int, stratified: bool = True) -> js.Kernel:
    numpyro.enable_x64()
    if name == "closed form":
        return js.Matern(field.NU, np.float64(field.RHO / math.sqrt(2)))
    spectrum, key = jax.jit(field.spline_spectrum)(), jax.random.key(0)
    return MonteCarloKernel(
        spectrum, 2, key, num_draws, stratified=stratified, tabulated=name == "tabulated"
    )


def measure(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result and its seconds, without compiling: a median, unless one call is slow."""
    compiled = eqx.filter_jit(function).lower(*args).compile()
    start = time.perf_counter()
    result = jax.block_until_ready(compiled(*args))
    seconds = time.perf_counter() - start
    if seconds < 0.5:
        seconds = time_calls(lambda: jax.block_until_ready(compiled(*args)), 15)["median_s"]
    return result, seconds


def log_prob(kernel: js.Kernel, x: Any, y: Any) -> Any:
    return js.GaussianProcess(kernel, x, noise=field.NOISE).log_prob(y)


def likelihood(name: str, n: int, num_draws: int, stratified: bool) -> Row:
    """One matrix and the likelihoods of 100 fields, so that the error is not one field's luck."""
    x, y = field.simulate(n, 100)
    values, seconds = measure(log_prob, make_kernel(name, num_draws, stratified), x, y)
    errors = values - field.log_likelihoods(field.exact_matrix(x), y)
    return {"evaluation": name, "M": num_draws, "seconds": seconds, "rms_error": field.rms(errors)}


def gradient(name: str, n: int, num_draws: int) -> Row:
    x, (y,) = field.simulate(n, 1)
    slope = eqx.filter_grad(log_prob)
    _, seconds = measure(
        lambda *args: slope(*args).spectrum.coefficients, make_kernel(name, num_draws), x, y
    )
    return {"evaluation": f"{name} gradient", "M": num_draws, "seconds": seconds}


def matrix_times(name: str, sizes: list[int], num_draws: int) -> dict[int, float]:
    """Seconds to fill one triangle of the covariance matrix, drawing included."""
    kernel, rng = make_kernel(name, num_draws), np.random.default_rng(0)

    def fill(kernel: js.Kernel, x: Any) -> Any:
        return kernel.evaluate(*Packing(len(x)).pairs(x))

    return {n: measure(fill, kernel, rng.random((n, 2)))[1] for n in sizes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=400)
    parser.add_argument("--num-draws", type=int, default=50_000)
    parser.add_argument("--independent", action="store_true")
    args = parser.parse_args()
    n, num_draws = args.n, args.num_draws

    literal, tabulated = (
        in_own_process(likelihood, name, n, num_draws, not args.independent)
        for name in ("literal", "tabulated")
    )
    tabulated["speed_up"] = literal["seconds"] / tabulated["seconds"]
    rows = [literal, tabulated, in_own_process(gradient, "literal", n, GRADIENT_DRAWS)]
    print_table(rows)

    sizes = [n // 10, n // 4, n, 10 * n]
    times = {
        name: matrix_times(name, sizes[:2] if name == "literal" else sizes, num_draws)
        for name in ("literal", "tabulated", "closed form")
    }
    # The literal likelihood is nearly all matrix, and too slow to repeat.
    times["literal"][n] = literal["seconds"]
    print_table([{"n": size} | {k: v.get(size, "") for k, v in times.items()} for size in sizes])
    save_json("monte_carlo_speed", {"arguments": vars(args), "likelihood": rows, "matrix": times})

    figure, (ax,) = panels(1)
    for name, seconds in times.items():
        ax.loglog(list(seconds), list(seconds.values()), "o-", label=name)
    ax.set(xlabel="locations n", ylabel="seconds for the matrix", title=f"M = {num_draws:,}")
    ax.legend()
    save(figure, OUTPUT / "monte_carlo_speed.png")


if __name__ == "__main__":
    main()
