"""What groups and a smooth add to a Vecchia field's gradient."""

import argparse

import jax
import numpy as np
import pandas as pd

import jaxspec as js
from benchmarks.harness import Row, in_own_process, run_parts, time_calls


def one_gradient(size: int, groups: int, has_terms: bool) -> Row:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((size, 3)), columns=["x", "y", "depth"])
    table["vessel"], y = rng.integers(groups, size=size), rng.normal(size=size)
    solver = js.Vecchia(table[["x", "y"]])

    def density(values: jax.Array) -> jax.Array:
        kernel = js.Terms(field=js.Matern(1.5, values[0], values[1]).on("x", "y"))
        if has_terms:
            depth = js.Matern(2.5, values[2], values[3]).on("depth")
            kernel += js.Terms(depth=depth, vessel=js.Nugget(values[4]).on("vessel"))
        return js.GaussianProcess(kernel, table, noise=values[5], solver=solver).log_prob(y)

    gradient, values = jax.jit(jax.grad(density)), np.array([0.1, 1.0, 0.3, 0.5, 0.2, 0.3])
    return time_calls(lambda: gradient(values).block_until_ready(), 5)


def gradient(args: argparse.Namespace) -> list[Row]:
    alone, beside = (in_own_process(one_gradient, args.size, args.groups, v) for v in (False, True))
    ratio = beside["median_s"] / alone["median_s"]
    return [{"model": "field"} | alone, {"model": "with terms", "ratio": ratio} | beside]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--groups", type=int, default=200)
    run_parts("terms", parser, gradient)
