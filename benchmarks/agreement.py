"""The default sampler beside long runs of NUTS, on ten data sets that try it in different ways.

It resumes.
"""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, kept, print_table
from benchmarks.truths import matern32
from jaxspec.numerics.convergence import import_arviz

# The correlation, the noise and the number of sites.
TRUTHS = {
    "Matérn": (lambda h: matern32(h, 0.2), 0.05, 60),
    "30 points": (lambda h: matern32(h, 0.3), 0.05, 30),
    "ring": (lambda h: special.j0(18 * h) * np.exp(-h / 2), 0.05, 64),
    "near-zero noise": (lambda h: matern32(h, 0.3), 1e-6, 60),
    "rough, large nugget": (lambda h: np.exp(-np.sqrt(h / 0.2)), 1.0, 64),
    "exponential": (lambda h: np.exp(-h / 0.3), 0.1, 60),
    "very smooth": (lambda h: np.exp(-((h / 0.4) ** 2)), 0.01, 50),
    "long range": (lambda h: matern32(h, 2.0), 0.01, 60),
    "two scales": (lambda h: matern32(h, 0.6) + matern32(h, 0.08), 0.05, 64),
    "noise alone": (lambda h: 0 * h, 1.0, 40),
}


def monitored(fit: js.Fit) -> list[np.ndarray]:
    curves = np.moveaxis(fit.covariance([0.05, 0.2, 0.5]), -1, 0)
    return [*(fit.draws[name] for name in ("variance", "noise", "spectrum_tau")), *curves]


def z_score(ours: np.ndarray, theirs: np.ndarray, q: float) -> float:
    """The difference in the shares below a quantile, over its Monte Carlo standard error."""
    point = np.quantile(np.append(ours, theirs), q)
    below = [1.0 * (draws < point) for draws in (ours, theirs)]
    sizes = [float(import_arviz().ess(part, method="mean")) for part in below]
    return (below[0].mean() - below[1].mean()) / np.sqrt(q * (1 - q) * np.reciprocal(sizes).sum())


def compare(seed: int, name: str) -> Row:
    (correlation, noise, n), rng = TRUTHS[name], np.random.default_rng(seed)
    x = rng.random((n, 2))
    y = np.linalg.cholesky(correlation(cdist(x, x)) + noise * np.eye(n)) @ rng.normal(size=n)
    ours, nuts = (
        js.fit(x, y, progress=False),
        js.fit(x, y, method="nuts", num_chains=12, seed=1, progress=False),
    )
    pairs = zip(monitored(ours), monitored(nuts), strict=True)
    scores = np.array([z_score(*pair, q) for pair in pairs for q in (0.025, 0.5, 0.975)])
    return {
        "data": name,
        "method": ours.problem.spec.method,
        "converged": ours.converged,
        "nuts_converged": nuts.converged,
        "nuts_ess": nuts.diagnostics["ess"],
        "rms_z": np.sqrt(np.mean(scores**2)),
        "worst_z": np.abs(scores).max(),
    }


def main() -> None:
    print_table(
        [kept(f"agreement/{seed}", compare, seed, name) for seed, name in enumerate(TRUTHS)]
    )


if __name__ == "__main__":
    main()
