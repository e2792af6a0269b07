"""How often the 90% band of a coherence holds the truth."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, run_parts
from benchmarks.truths import matern32


def draw(matrix: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))) @ rng.normal(size=len(matrix))


def coherence(args: argparse.Namespace) -> list[Row]:
    """For pairs of variables that share their coarse structure only."""
    rows, omega = [], np.array([5.0, 10.0, 20.0, 40.0, 80.0])
    # The spectral density of a Matérn-3/2 in the plane, up to a constant.
    coarse, fine = (v * s**2 * (3 + (s * omega) ** 2) ** -2.5 for v, s in [(1, 0.25), (0.4, 0.05)])
    for seed in range(args.datasets):
        h = cdist(*[x := (rng := np.random.default_rng(seed)).random((190, 2))] * 2)
        shared, own = draw(matern32(h, 0.25), rng), 0.4 * matern32(h, 0.05) + 0.02 * np.eye(190)
        y = np.where(np.arange(190) < 66, shared + draw(own, rng), np.nan)
        fit = js.fit(x, y, secondary=shared + draw(own, rng), method="laplace", progress=False)
        ranks = np.mean(fit.coherence(omega) < coarse / (coarse + fine), axis=(0, 1))
        covers = dict(zip(map(str, omega), np.abs(ranks - 0.5) < 0.45, strict=True))
        rows.append(covers | {"all": np.mean([*covers.values()]), "converged": fit.converged})
        print(rows[-1], flush=True)
    return [{"datasets": len(rows), **pd.DataFrame(rows).mean()}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=8)
    warnings.simplefilter("ignore", UserWarning)
    run_parts("coherence", parser, coherence)


if __name__ == "__main__":
    main()
