"""Algorithm 2, fixed-draw NUTS and quadrature NUTS on one simulated field.

`agreement` compares their posteriors of C(h). `paper` times Ensley's full run beside the default.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np

import jaxspec as js
from benchmarks import monte_carlo_field as field
from benchmarks.harness import OUTPUT, Row, in_own_process, print_table, save_json
from jaxspec.numerics.convergence import import_arviz
from jaxspec.plot.style import draw_band, panels, save

DISTANCES = np.linspace(0.0, 0.5, 21)
REPORTED = [0, 2, 4, 8, 16]


def fit_field(n: int, options: dict[str, Any]) -> Row:
    x, (y,) = field.simulate(n, 1)
    # Convergence is part of the result.
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    start = time.perf_counter()
    fit = js.fit(x, y, progress=False, **options)
    row = {"fit_s": time.perf_counter() - start} | fit.diagnostics
    if options.get("kernel") == "monte_carlo" and "method" not in options:
        check = fit.quadrature_weights()
        row |= {"efficiency": check.efficiency, "pareto_k": check.pareto_k}
    curves = fit.covariance(DISTANCES)
    least_ess = min(float(import_arviz().ess(curves[..., k])) for k in REPORTED)
    return row | {"covariance_ess": least_ess, "curves": curves}


def compare(curves: dict[str, np.ndarray]) -> list[Row]:
    """Means and sds of C(h), with each one's gap from the first sampler in standard errors."""
    arviz, rows = import_arviz(), []
    for k in REPORTED:
        reference, *_ = (draws[..., k] for draws in curves.values())
        for name, draws in curves.items():
            row = {"h": DISTANCES[k], "sampler": name}
            for method, statistic in (("mean", np.mean), ("sd", np.std)):
                errors = [
                    np.ravel(arviz.mcse(v, method=method))[0] for v in (draws[..., k], reference)
                ]
                value = statistic(draws[..., k])
                gap = (value - statistic(reference)) / np.hypot(*errors)
                row |= {method: value, f"{method}_mcse": errors[0], f"{method}_z": gap}
            rows.append(row)
    return rows


def draw_curves(curves: dict[str, np.ndarray], name: str) -> None:
    figure, (ax,) = panels(1)
    for label, draws in curves.items():
        draw_band(ax, DISTANCES, draws, 0.9, label=label)
    r = field.kappa(field.NU, field.RHO) * DISTANCES
    ax.plot(DISTANCES, (1 + r) * np.exp(-r), "k--", label="truth")
    ax.set(xlabel="distance h", ylabel="C(h): median and 90% band")
    ax.legend()
    save(figure, OUTPUT / f"{name}.png")


def contenders(study: str, num_draws: int, max_draws: int) -> dict[str, dict[str, Any]]:
    fixed = {"kernel": "monte_carlo", "num_draws": num_draws, "num_chains": 2}
    metropolis = fixed | {"method": "metropolis", "max_draws": max_draws}
    if study == "paper":
        return {"default": {}, "Algorithm 2": metropolis | {"prior": "ensley", "stratified": False}}
    return {
        "quadrature NUTS": {"num_chains": 2, "max_draws": min(max_draws, 500)},
        "fixed-draw NUTS": fixed | {"max_draws": min(max_draws, 300)},
        "Algorithm 2": metropolis,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["agreement", "paper"])
    parser.add_argument("--n", type=int, help="100 for agreement, 400 for paper")
    parser.add_argument("--num-draws", type=int, help="10,000 for agreement, 50,000 for paper")
    parser.add_argument("--max-draws", type=int, default=800, help="800 makes 10,000 iterations")
    args = parser.parse_args()
    n, num_draws = {"agreement": (100, 10_000), "paper": (400, 50_000)}[args.study]

    rows, curves = [], {}
    for name, options in contenders(
        args.study, args.num_draws or num_draws, args.max_draws
    ).items():
        rows.append({"sampler": name} | in_own_process(fit_field, args.n or n, options))
        curves[name] = rows[-1].pop("curves")
    comparison = compare(curves)
    print_table(rows)
    print_table(comparison)
    name = f"monte_carlo_{args.study}"
    save_json(name, {"arguments": vars(args), "samplers": rows, "covariance": comparison})
    draw_curves(curves, name)


if __name__ == "__main__":
    main()
