"""Large data: scaling, the sparse solver, and held-out scores on soundings and drill holes."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxspec as js
from benchmarks.harness import Row, in_own_process, kept, run_parts
from benchmarks.satellite import Split, score
from benchmarks.truths import matern_field


def one_gradient(n: int, radius: float | None = None) -> Row:
    """The spline on scattered points: by Vecchia or, tapered at `radius`, by the sparse solver."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    x, y, basis = rng.random((n, 2)), rng.normal(size=n), js.SplineBasis(0.0, 8.0, 20)

    @jax.jit
    @jax.grad
    def gradient(beta: jax.Array, solver: js.Vecchia, y: jax.Array) -> jax.Array:
        kernel = js.SpectralKernel(js.SplineSpectrum(basis, beta), 2)
        kernel = kernel if radius is None else kernel * js.Wendland(1, radius)
        return js.GaussianProcess(kernel, solver.x, noise=0.1, solver=solver).log_prob(y)

    start = time.perf_counter()
    solver = js.Vecchia(x) if radius is None else js.Sparse(x, radius)
    built, arguments = time.perf_counter(), (-np.abs(basis.knots - 3), solver, y)
    compiled = gradient.lower(*arguments).compile()
    ready = time.perf_counter()
    if not np.isfinite(compiled(*arguments)).all():
        raise FloatingPointError("The gradient is not finite.")
    times = {"set_up_s": built - start, "compile_s": ready - built}
    return {"n": n, **times, "gradient_s": time.perf_counter() - ready}


def scaling(args: argparse.Namespace) -> list[Row]:
    rows = [in_own_process(one_gradient, n) for n in (100_000, 1_000_000)]
    work = [row["set_up_s"] + row["gradient_s"] for row in rows]
    whole = [seconds + row["compile_s"] for seconds, row in zip(work, rows, strict=True)]
    return [
        row | {"ratio": work[i] / work[0], "ratio_with_compiling": whole[i] / whole[0]}
        for i, row in enumerate(rows)
    ]


def one_map(n: int) -> Row:
    x = (rng := np.random.default_rng(0)).random((n + n // 10, 2))
    y, start = matern_field(x, 0.05, rng) + 0.3 * rng.normal(size=len(x)), time.perf_counter()
    fit = js.fit(x[:n], y[:n], progress=False)
    found = {"n": n, "converged": fit.converged} | score(fit.predict(x[n:], progress=False), y[n:])
    return found | {"seconds": time.perf_counter() - start}


def whole_maps(args: argparse.Namespace) -> list[Row]:
    """A fit, and a prediction at a tenth as many sites."""
    rows = [in_own_process(one_map, n) for n in (100_000, 1_000_000)]
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def _covered(seed: int) -> Row:
    x = (rng := np.random.default_rng(seed)).random((20_500, 2))
    y = matern_field(x, 0.05, rng) + 0.3 * rng.normal(size=len(x))
    fit, row = js.fit(x[500:], y[500:], progress=False), {}
    for name, truth in {"variance": 1.0, "noise": 0.09}.items():
        row[name] = bool(0.05 < np.mean(fit.draws[name] < truth) < 0.95)
    covered = js.scores(fit.predict(x[:500], progress=False), y[:500], level=0.9)["covered"]
    return row | {"predictions": covered.mean(), "converged": fit.converged}


def coverage(args: argparse.Namespace) -> list[Row]:
    """Of 90% intervals, at 20,000 sites. It resumes."""
    rows = [kept(f"large_coverage/{seed}", _covered, seed) for seed in range(args.datasets)]
    return [{"datasets": len(rows), **pd.DataFrame(rows).mean()}]


def sparse(args: argparse.Namespace) -> list[Row]:
    return [in_own_process(one_gradient, 20_000, 0.02) | {"square_mb": 8 * 20_000**2 / 1e6}]


def held_out(data: Split, kernel: str, options: Row) -> Row:
    start = time.perf_counter()
    fit = js.fit(data.x, data.y, kernel=kernel, progress=False, **options)
    scores = score(fit.predict(data.x_test, progress=False), data.y_test)
    sizes = {"kernel": kernel, "fitted": len(data.y), "held_out": len(data.y_test)}
    return (
        sizes
        | scores
        | {"converged": fit.converged, "seconds": time.perf_counter() - start}
        | fit.diagnostics
    )


def both_kernels(
    x: np.ndarray, y: np.ndarray, groups: np.ndarray, kernels: list[str], **options: object
) -> list[Row]:
    """Hold out a tenth of the groups whole, since rows next to each other are near copies."""
    out = np.random.default_rng(0).random(groups.max() + 1)[groups] < 0.1
    data = Split(x[~out], y[~out], x[out], y[out])
    return [in_own_process(held_out, data, kernel, options) for kernel in kernels]


def soundings(args: argparse.Namespace) -> list[Row]:
    table = np.loadtxt(args.data / "wild/tut_ship.xyz")
    return both_kernels(
        table[:, :2], table[:, 2], np.arange(len(table)) // 20, args.kernels, lonlat=True
    )


def drill_holes(args: argparse.Namespace) -> list[Row]:
    table = pd.read_csv(args.data / "oilsands_3d.csv")
    x, holes = table[["east", "north", "elevation"]].to_numpy(), pd.factorize(table["hole"])[0]
    return both_kernels(x, table["bitumen"].to_numpy(), holes, args.kernels, anisotropic=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="has oilsands_3d.csv and wild/")
    parser.add_argument("--datasets", type=int, default=40, help="for the coverage")
    parser.add_argument("--kernels", nargs="+", default=["spline", "matern"])
    run_parts("large", parser, scaling, whole_maps, coverage, sparse, soundings, drill_holes)


if __name__ == "__main__":
    main()
