"""Record what a release offers and what it saves, for the tests beside this file to hold it to.

Run it with that release installed: `python record.py interface` writes interface_VERSION.json, and
`python record.py fits` writes the folder format_N. Neither is rewritten afterwards.
"""

import dataclasses
import inspect
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.kernels import domains

HERE = Path(__file__).parent


def parameters_of(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else describe_default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe_default(value):
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def members_of(cls):
    """Methods with their parameters, and attributes, that this package defines on the class."""
    found = {field.name: None for field in getattr(cls, "__dataclass_fields__", {}).values()}
    found |= dict.fromkeys(getattr(cls, "_fields", ()))
    for base in reversed(cls.__mro__):
        for name in vars(base) if base.__module__.startswith("jaxspec") else ():
            member = getattr(cls, name, None)
            found[name] = (
                parameters_of(member) if inspect.isroutine(member) and callable(member) else None
            )
    return {name: found[name] for name in sorted(found) if name == "__call__" or name[0] != "_"}


def public_objects():
    for name in js.__all__:
        value = getattr(js, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value
    for name in ("Domain", "Distance", "Positive", "VARIANCE"):
        yield f"kernels.domains.{name}", getattr(domains, name)


def interface():
    """Each public name's parameters, by dotted name, and each command's flags."""
    names = {}
    for name, value in public_objects():
        is_class = inspect.isclass(value)
        # A Fit comes from `fit` or `load`, and a warning has no signature.
        is_called = is_class and value is not js.Fit and not issubclass(value, Warning)
        target = value.__init__ if is_called else value if inspect.isfunction(value) else None
        names[name] = None if target is None else parameters_of(target)
        if is_class:
            names |= {f"{name}.{member}": found for member, found in members_of(value).items()}
    commands = {
        name: {
            flag: [
                getattr(option, "is_flag", False),
                bool(option.multiple),
                bool(option.required),
            ]
            for option in command.params
            for flag in option.opts + option.secondary_opts
        }
        for name, command in main.commands.items()
    }
    return {"names": names, "commands": commands}


# Besides its own name, what the manual calls an instance of each class.
INSTANCES = {
    "Fit": "fit",
    "GaussianProcess": "process",
    "Kernel": "kernel",
    "LikelihoodFit": "result",
    "Posterior": "posterior",
    "Prediction": "prediction",
    "SplineBasis": "basis",
    "SplineSpectrum": "spectrum",
    "VariogramFit": "model",
}
# The members that a sentence or a table gives to a class, with no dot to show it.
IN_PROSE = {
    "Fit": "coherence draws to_arviz",
    "GaussianProcess": "conditional entropy loo_log_prob",
    "IsotropicKernel": "correlation",
    "Kernel": "covariance domains drift_degree evaluate kernel kernels on semivariance",
    "LikelihoodFit": "boundary log_likelihood num_parameters",
    "LocalVariance": "widen",
    "ObservedProcess": "log_prob loo_log_prob predict",
    "Posterior": "covariance simulate",
    "Prediction": "exceedance log_prob quantile to_frame to_xarray",
    "Variogram": "counts distance edges semivariance",
    "kernels.domains.Domain": "bounds unit",
}


def is_shown(name, manual):
    """Whether the manual shows this member as its class's, or as that of a public base class."""
    public = dict(public_objects())
    owner, _, member = name.rpartition(".")
    cls = public[owner]
    bases = [k for k, v in public.items() if inspect.isclass(v) and issubclass(cls, v)]
    receivers = [word for k in bases for word in (k.split(".")[-1], INSTANCES.get(k)) if word]
    if re.search(rf"\b({'|'.join(receivers)})(\([^()]*\))?\.{member}\b", manual):
        return True
    named = [word for k in bases for word in IN_PROSE.get(k, "").split()]
    # A kernel's parameters are its members, since fits name them by their paths.
    named += cls.domains() if issubclass(cls, js.Kernel) else []
    return member in named and bool(re.search(rf"[.`(]{member}\b", manual))


def documented(offered, folder=HERE.parents[1]):
    """The reference lists every public name. A member is promised only if a page shows it."""
    pages = [folder / "README.md", *folder.glob("docs/**/*.md")]
    manual, public = "".join(page.read_text("utf-8") for page in pages), dict(public_objects())
    names = {k: v for k, v in offered["names"].items() if k in public or is_shown(k, manual)}
    return offered | {"names": names}


def cases():
    """Name -> (arguments of `fit`, arguments of `predict`)."""
    rng, n = np.random.default_rng(0), 24
    space, new = rng.random((n, 3)), rng.random((4, 3))
    y = 3 + np.sin(5 * space[:, 0]) + space[:, 1] + 0.1 * rng.normal(size=n)
    line, plane, solid = (({"x": space[:, :d], "y": y}, {"x_new": new[:, :d]}) for d in (1, 2, 3))
    table = pd.DataFrame({"soil": np.resize(["sand", "clay", "peat"], n), "depth": space[:, 2]})
    new_table = {"soil": ["peat", "clay", "clay", "sand"], "depth": new[:, 2]}
    lattice = np.indices((7, 6)).reshape(2, -1).T[rng.random(42) < 0.85] * 10.0
    many = rng.random((130, 2))
    replicates = np.where(rng.random((3, n)) < 0.1, np.nan, y + 0.2 * rng.normal(size=(3, n)))
    days = pd.Series(pd.date_range("2020-01-01", periods=n), name="day")

    def case(data, given=None, asked=None, **options):
        return data[0] | (given or {}) | options, data[1] | (asked or {})

    return {
        "spline": case(plane, method="nuts", num_chains=2, seed=3),
        "spline_walk_vecchia": case(
            plane,
            {"x": many, "y": np.sin(6 * many[:, 0]) + 0.1 * rng.normal(size=130)},
            prior="random_walk",
            num_knots=8,
            solver="vecchia",
            num_neighbors=5,
            anisotropic=True,
        ),
        "spline_nonstationary": case(plane, nonstationary=True, anisotropic=True, num_knots=6),
        "monte_carlo": case(plane, kernel="monte_carlo", num_draws=2000, num_knots=6, seed=5),
        "monte_carlo_literal": case(
            line,
            kernel="monte_carlo",
            prior="ensley",
            num_draws=100,
            num_knots=6,
            stratified=False,
            tabulated=False,
            method="metropolis",
            num_chains=2,
        ),
        "matern_mean": case(
            plane,
            {"covariates": table, "known_noise": np.linspace(0, 0.002, n)},
            {"new_covariates": new_table, "new_known_noise": 0.001},
            kernel="matern",
            trend=2,
            log=True,
        ),
        "exponential_grid": case(
            plane,
            {"x": lattice, "y": np.sin(lattice.sum(1) / 25) + 0.1 * rng.normal(size=len(lattice))},
            {"x_new": [[10.0, 20.0], [60.0, 50.0], [33.0, 7.0], [70.0, 0.0]]},
            kernel="exponential",
            solver="grid",
            num_neighbors=4,
        ),
        "squared_exponential_lonlat": case(
            plane,
            {"x": (space[:, :2] * 8 + [356, 220]) % 360 - 180},
            {"x_new": new[:, :2] * 8 + [176, 40]},
            kernel="squared_exponential",
            lonlat=True,
            nonstationary=True,
            trend=1,
        ),
        "power_exponential_replicates": case(plane, {"y": replicates}, kernel="power_exponential"),
        "rational_quadratic_space": case(solid, kernel="rational_quadratic", anisotropic=True),
        "damped_cosine": case(plane, kernel="damped_cosine"),
        "periodic_dates": case(
            line,
            {"x": days, "y": np.sin(np.arange(n)) + 0.1 * rng.normal(size=n)},
            {"x_new": 18_262 + 30 * new[:, 0]},
            kernel="periodic",
        ),
        "spherical": case(solid, kernel="spherical"),
        "circular": case(plane, kernel="circular", anisotropic=True),
        "askey": case(line, kernel="askey"),
        "wendland": case(plane, kernel="wendland"),
        "generalized_wendland": case(plane, kernel="generalized_wendland"),
    }


def cases_2():
    """What format 2 can hold, and format 1 could not."""
    rng = np.random.default_rng(1)
    x, effort = rng.random((40, 2)), rng.integers(3, 9, 40)
    f, new = np.sin(5 * x[:, 0]) + 0.2 * rng.normal(size=40), {"x_new": rng.random((4, 2))}
    t, counts = np.arange(40.0), rng.poisson(effort * np.exp(f))
    given = {
        "transform_robust": {
            "y": np.exp(f) + 99 * (t == 3),
            "transform": "auto",
            "likelihood": "robust",
        },
        "poisson": {"y": counts, "likelihood": "poisson", "exposure": effort},
        "negative_binomial": {"y": counts, "likelihood": "negative_binomial"},
        "binomial": {"y": np.minimum(counts, effort), "likelihood": "binomial", "trials": effort},
        "hurdle": {"y": np.exp(f) * (f > -0.5), "likelihood": "hurdle"},
        "censored": {"y": np.exp(np.maximum(f, -0.5)), "censored": f < -0.5, "log": True},
        "spectral_vecchia": {
            "y": f,
            "kernel": "spline",
            "anisotropic": "spectral",
            "solver": "vecchia",
            "num_neighbors": 5,
        },
    }
    found = {name: ({"x": x, "kernel": "exponential"} | own, new) for name, own in given.items()}
    cycle = {"x": t, "y": np.sin(t) + 0.3 * f, "kernel": "exponential", "lines": 1}
    stations = {"x": x[np.arange(40) % 10], "y": f + t / 20, "kernel": "exponential"}
    days = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(t // 10, "D"), name="day")
    other = pd.DataFrame({"zinc": np.exp(f + 0.3 * rng.normal(size=40))})
    return found | {
        "lines": (cycle, {"x_new": [3.5, 50.0]}),
        "time_crs": (
            stations | {"time": days, "crs": "EPSG:28992"},
            new | {"new_time": "2024-01-05"},
        ),
        "secondary": (
            {"x": x, "y": np.where(t < 30, f, np.nan), "secondary": other, "transform": "auto"},
            new | {"variable": "zinc"},
        ),
        "local_variance": ({"x": x, "y": f, "kernel": "exponential", "local_variance": True}, new),
    }


def cases_3():
    """What format 3 adds. `auto` cases go through `auto_fit`."""
    rng = np.random.default_rng(2)
    x, z = rng.random((40, 2)), rng.normal(size=40)
    f, new = np.sin(5 * x[:, 0]) + 0.2 * rng.normal(size=40), {"x_new": rng.random((3, 2))}
    table = pd.DataFrame({"depth": z, "farm": np.resize(list("abcd"), 40)})
    sides = np.select([f < -0.6, f > 0.9], ["below", "above"], "no")
    given = {
        "auto_effects": {"y": f + np.cos(2 * z), "covariates": table, "local_variance": True},
        "auto_percentages": {"y": np.clip(50 + 70 * f, 0, 100), "x": x[np.arange(40) % 35]},
        "limits": {
            "y": f.clip(-0.6, 0.9),
            "censored": sides,
            "up_to": np.where((z > 1) & (sides == "no"), f + 0.3, np.nan),
        },
        "hurdle_exposure": {
            "y": np.exp(f) * (f > -0.5),
            "likelihood": "hurdle",
            "exposure": 1 + z**2,
        },
    }
    asked = {"auto_effects": {"new_covariates": {"depth": [0.0, 1, 2], "farm": ["a", "d", "new"]}}}
    return {
        k: ({"x": x, "kernel": "exponential"} | v, new | asked.get(k, {})) for k, v in given.items()
    }


def cases_4():
    """What format 4 adds or changes."""
    rng = np.random.default_rng(3)
    x, new = rng.random((150, 2)), {"x_new": [[0.2, 0.7], [0.9, 0.1], [2.0, 0.5]]}
    f = np.sin(5 * x[:, 0]) + 2 * x[:, 1]
    counts = rng.poisson(np.exp(f - 1))
    given = {
        "tweedie": {"x": x[:40], "y": rng.gamma(2.0 * counts[:40]), "likelihood": "tweedie"},
        "poisson_vecchia": {
            "y": counts,
            "likelihood": "poisson",
            "solver": "vecchia",
            "num_neighbors": 4,
        },
        "auto_trend": {"x": x[:40], "y": np.exp(rng.normal(f[:40], 0.2))},
    }
    return {k: ({"x": x, "kernel": "exponential"} | v, new) for k, v in given.items()}


def outcome(fit, asked):
    """What a user reads off a fit, as lists."""
    tables = {k: pd.DataFrame(v) for k, v in asked.items() if isinstance(v, dict)}
    prediction, summary = fit.predict(**asked | tables, num_draws=3), fit.summary()
    return {
        "mean": prediction.mean.tolist(),
        "sd": prediction.sd.tolist(),
        "interval": np.array(prediction.interval(0.9)).tolist(),
        "summary": dict(zip(summary.index, summary.to_numpy()[:, :4].tolist(), strict=True)),
        "sites": sorted(fit.draws),
        "diagnostics": fit.diagnostics,
        "converged": fit.converged,
        "log": fit.log,
        "data": [field.name for field in dataclasses.fields(fit.data)],
    }


def record_fits(folder, chosen):
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    for name, (given, asked) in chosen.items():
        path = folder / f"{name}.nc"
        if not path.exists():
            call = js.auto_fit if name.startswith("auto") else js.fit
            call(**{"method": "laplace", "max_draws": 30, "progress": False} | given).save(path)
            asked = json.loads(json.dumps(asked, default=np.ndarray.tolist))
            recorded = {"asked": asked, "found": outcome(js.load(path), asked)}
            path.with_suffix(".json").write_text(json.dumps(recorded) + "\n")


def one_entry_a_line(sections):
    def lines(entries):
        return ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())

    return "{" + ",\n".join(f'"{k}": {{\n{lines(v)}\n}}' for k, v in sections.items()) + "}\n"


if __name__ == "__main__":
    from jaxspec.posterior.files import FORMAT_VERSION

    if sys.argv[1:] == ["interface"]:
        path = HERE / f"interface_{js.__version__}.json"
        path.write_text(one_entry_a_line(documented(interface())))
    else:
        chosen = [cases, cases_2, cases_3, cases_4][FORMAT_VERSION - 1]
        record_fits(HERE / f"format_{FORMAT_VERSION}", chosen())
