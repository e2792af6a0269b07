"""Estimated against exact log-likelihoods: Ensley's Theorem 1 and section 3.1. Nothing is timed."""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy import special
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks import monte_carlo_field as field
from benchmarks.harness import OUTPUT, Row, print_table, save_json
from jaxspec.inference.ensley import MonteCarloMetropolis
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.plot.style import panels, save
from jaxspec.spectrum.draws import draws_table

RHOS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
ALPHA, ALPHA_RANGE = 8.0, (2.0, 20.0)
spline_spectrum = jax.jit(field.spline_spectrum, static_argnums=0)


@partial(jax.jit, static_argnames=("num_draws", "stratified", "tabulated"))
def estimate(spectrum: js.SplineSpectrum, seed: int, x: Any, y: Any, **options: Any) -> Any:
    kernel = MonteCarloKernel(spectrum, 2, jax.random.key(seed), **options)
    return js.GaussianProcess(kernel, x, noise=field.NOISE).log_prob(y)


def errors_over_keys(n: int, num_keys: int, **options: Any) -> float:
    """The root mean square error over keys and 100 realisations."""
    x, y = field.simulate(n, 100)
    exact = field.log_likelihoods(field.exact_matrix(x), y)
    spectrum = spline_spectrum(field.NU, field.RHO)
    return field.rms(
        [estimate(spectrum, seed, x, y, **options) - exact for seed in range(num_keys)]
    )


def convergence(n: int, num_draws: int) -> list[Row]:
    return [
        {"M": count}
        | {
            name: errors_over_keys(n, 20, num_draws=count, stratified=stratified, tabulated=True)
            for name, stratified in (("independent", False), ("stratified", True))
        }
        for count in (num_draws // 16, num_draws // 4, num_draws)
    ]


def evaluations(n: int, num_draws: int) -> list[Row]:
    """Both evaluations of the same draws."""
    errors = partial(errors_over_keys, n, 8, num_draws=num_draws)
    return [
        {
            "n": n,
            "M": num_draws,
            "stratified": stratified,
            "literal": errors(stratified=stratified, tabulated=False),
            "tabulated": errors(stratified=stratified, tabulated=True),
        }
        for stratified in (False, True)
    ]


def likelihoods(n: int, num_draws: int, axes: list[Any]) -> list[Row]:
    """Figures 3.1 and 3.2: independent draws from the Matérn's own spectrum, and from β_opt."""
    rows: list[Row] = []
    for nu, ax in zip((0.5, 1.5), axes, strict=True):
        for rho in RHOS:
            seed = len(rows)
            x, y = field.simulate(n, 100, nu, rho, seed)
            exact = field.log_likelihoods(field.exact_matrix(x, nu, rho), y)
            spectrum = spline_spectrum(nu, rho)
            # In the plane, P(ω > w) = (1 + w²/κ²)^−ν.
            uniforms = np.random.default_rng([1, seed]).random(num_draws)
            log_omega = np.log(field.kappa(nu, rho) * np.sqrt(uniforms ** (-1 / nu) - 1))
            table = draws_table(field.BASIS, spectrum.coefficients, log_omega, 2)
            direct = field.log_likelihoods(table(cdist(x, x)) + field.NOISE * np.eye(n), y)
            spline, stratified = (
                estimate(spectrum, seed, x, y, num_draws=num_draws, stratified=s, tabulated=True)
                for s in (False, True)
            )
            estimates = {"direct": direct, "spline": spline, "spline_stratified": stratified}
            rows.append(
                {"nu": nu, "rho": rho, "sd_of_exact": exact.std()}
                | {name: field.rms(values - exact) for name, values in estimates.items()}
            )
            ax.plot(exact - exact.mean(), spline - exact.mean(), ".", ms=3, label=f"ρ = {rho}")
        ax.axline((0, 0), slope=1, color="k", linewidth=0.5)
        ax.set(title=f"ν = {nu}", xlabel="exact log-likelihood, centred", ylabel="estimate")
        ax.legend(fontsize="small")
    return rows


def inverse_range(n: int, num_draws: int, num_samples: int, ax: Any) -> list[Row]:
    """Figure 3.3: the posterior of α = 1/ρ, exactly on a grid and by Algorithm 2."""
    x, y = field.simulate(n, 1, rho=1 / ALPHA)
    grid = np.linspace(*ALPHA_RANGE, 181)
    exact = special.softmax(
        [field.log_likelihoods(field.exact_matrix(x, rho=1 / alpha), y)[0] for alpha in grid]
    )

    def model() -> None:
        alpha = numpyro.sample("alpha", dist.Uniform(*ALPHA_RANGE))
        spectrum = field.spline_spectrum(rho=1 / alpha)
        kernel = MonteCarloKernel(spectrum, 2, jax.random.key(0), num_draws, stratified=False)
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=field.NOISE), obs=y[0])

    sampler = MonteCarloMetropolis(model)
    mcmc = MCMC(sampler, num_warmup=num_samples // 8, num_samples=num_samples, progress_bar=False)
    mcmc.run(jax.random.key(1), init_params={"alpha": 10.0})
    draws = np.asarray(mcmc.get_samples()["alpha"])
    ax.hist(draws, 20, density=True, alpha=0.5, label="Algorithm 2")
    ax.plot(grid, exact / (grid[1] - grid[0]), "k", label="exact")
    ax.set(xlabel="1/ρ", ylabel="posterior density", xlim=(draws.min() - 0.5, draws.max() + 0.5))
    ax.legend(fontsize="small")
    mean, mcse = exact @ grid, draws.std() / np.sqrt(effective_sample_size(draws[None]))
    return [
        {"likelihood": "exact", "mean": mean, "sd": np.sqrt(exact @ (grid - mean) ** 2)},
        {"likelihood": "estimated", "mean": draws.mean(), "sd": draws.std(), "mean_mcse": mcse},
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=400)
    parser.add_argument("--num-draws", type=int, default=50_000)
    parser.add_argument("--num-samples", type=int, default=1000)
    args = parser.parse_args()
    numpyro.enable_x64()
    figure, axes = panels(3, (3.2, 3.0))
    results = {
        "convergence": convergence(args.n, args.num_draws),
        "evaluations": evaluations(args.n // 4, args.num_draws // 16),
        "likelihoods": likelihoods(args.n, args.num_draws, axes[:2]),
        "inverse_range": inverse_range(args.n, args.num_draws, args.num_samples, axes[2]),
    }
    for rows in results.values():
        print_table(rows)
    save_json("monte_carlo_accuracy", results | {"arguments": vars(args)})
    save(figure, OUTPUT / "monte_carlo_accuracy.png")


if __name__ == "__main__":
    main()
