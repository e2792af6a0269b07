"""The report as HTML. Everything is escaped here, at the one place where text enters the page."""

import base64
import io
from contextlib import suppress
from html import escape

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy import special

from jaxspec import plot
from jaxspec.arrays.checks import name_rows
from jaxspec.inference.draws import shape_of
from jaxspec.io.atomic import PathLike, check_writable, replacing
from jaxspec.kernels.terms import UnnamedTermsError
from jaxspec.plot.style import panels
from jaxspec.posterior.posterior import Posterior
from jaxspec.priors.spectrum import MATERN_TAU_SCALE
from jaxspec.report import figures
from jaxspec.workflow import explanation
from jaxspec.workflow.explanation import coverage
from jaxspec.workflow.result import Fit

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: anywhere }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
pre { overflow-x: auto; font-size: 85% }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; display: block; overflow-x: auto }
th, td { padding: .15rem .8rem; text-align: right; white-space: nowrap }
td { font-variant-numeric: tabular-nums }
tr { border-bottom: 1px solid #eee }
tbody th { text-align: left; font-weight: normal }
.finding, .warning { padding: .6rem 1rem; border-left: 4px solid #1f77b4; background: #f2f7fb }
.warning { border-color: #c0392b; background: #fcf2f1 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A spectrum with a smaller τ is typically within a factor of 1.6 of its Matérn.
_SMALL_TAU = 0.5


def write_report(fit: Fit | Posterior, path: PathLike) -> None:
    """Write one HTML page, with no scripts or outside files, that describes and checks `fit`.

    For a `Posterior`, it has `explain`, each term, the residuals and the convergence.

    For a `Fit`, it says whether the data depart from a Matérn, by how much they multiply the odds
    of τ > 0.5: over 10 is a departure, over 3 some sign of one, and under ⅓ close to a Matérn.

    For example::

        js.write_report(js.auto_fit(x, y), "report.html")
    """
    if not isinstance(fit, Fit | Posterior):
        raise TypeError(f"fit must be a Fit or a Posterior, not {type(fit).__name__}.")
    check_writable(path)
    if isinstance(fit, Fit):
        title = f"A Gaussian process for {fit.data.value_name}"
        parts = [*_summary(fit), *_effects(fit), *_covariance(fit), *_prediction(fit)]
        parts += _calibration(fit.ranks(), "Calibration")
    else:
        title, parts = f"A model for {', '.join(fit.observed) or 'no data'}", _of_posterior(fit)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{_element('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([_element("h1", title), *parts, *_convergence(fit)])
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
    with replacing(path) as scratch:
        scratch.write_text(page, "utf-8")


def _of_posterior(posterior: Posterior) -> list[str]:
    parts = [_element("p", problem, "warning") for problem in posterior.problems]
    parts.append(_element("pre", posterior.explain(), "finding"))
    for site in posterior.processes:
        # Only the terms that have names can be drawn apart.
        with suppress(UnnamedTermsError):
            image = _image(plot.terms(posterior, site=site), "Each term, with its 90% band")
            parts += [_element("h2", f"The terms of {site}"), image]
    for site in posterior.observed:
        try:
            ranks = posterior.ranks(site)
        except NotImplementedError as error:
            parts.append(_element("p", f"There are no residuals of {site}. {error}"))
            continue
        parts += _calibration(ranks[np.isfinite(ranks)], f"Calibration of {site}")
        parts.append(
            _image(plot.residuals(posterior, site=site, ranks=ranks), "Quantile residuals")
        )
    return parts


def _summary(fit: Fit) -> list[str]:
    data = fit.data
    about = f"{data.observed.sum():,} values over {', '.join(data.coordinate_names)}"
    about += ", modelled on a log scale" * fit.log + f". Fitted with {fit.problem.spec}."
    if len(fit.outliers):
        about += f" Set aside as wild: {name_rows(fit.outliers, 20)}, counting from 0."
    about += " The maps and the variogram show the first replicate." * (data.y.ndim > 1)
    return [
        _element("p", about),
        *(_element("p", problem, "warning") for problem in fit.posterior.problems),
        _element("p", departure_from_matern(fit), "finding"),
        *_choices(fit),
        _element("h2", "Data"),
        _image(figures.data_map(data), "The data at their locations"),
    ]


def _choices(fit: Fit) -> list[str]:
    problem, advice = fit.problem, explanation.advice(fit.problem)
    parts = [_element("p", advice, "warning")] * bool(advice)
    if not problem.estimates.weighed:
        return parts
    return [
        *parts,
        _element("h2", "What was tried"),
        _element("p", " ".join(explanation.findings(problem, fit.draws)[1:])),
        explanation.evidence_table(problem).to_html(border=0, index=False, escape=True),
        _element("p", f"The most probable model, without the search: {explanation.call(problem)}"),
    ]


def _effects(fit: Fit) -> list[str]:
    if not fit.data.covariate_names:
        return []
    return [
        _element("h2", "Covariates"),
        _element(
            "p", "Each curve has the other covariates averaged over the data, and a 95% band."
        ),
        _image(plot.effects(fit), "The effect of each covariate"),
        fit.effects().to_html(float_format="{:.3g}".format, border=0, escape=True),
    ]


def _covariance(fit: Fit) -> list[str]:
    parts = [
        _element("h2", "Covariance"),
        _image(plot.overview(fit), "The spectrum and the covariance, with 95% bands"),
        _element(
            "p",
            "Below, the points are the variogram of the values less their fitted mean, and the "
            "band is the model's, noise included. The points are strongly correlated, so at long "
            "distances they can leave the band by chance."
            + " Distances have the anisotropy taken out." * ("anisotropy" in fit.draws)
            + " Here the points also hold the chance variation of each measurement."
            * (fit.problem.spec.likelihood not in ("gaussian", "robust")),
        ),
        _image(figures.variogram_check(fit), "The model over the empirical variogram"),
    ]
    if fit.problem.spec.anisotropic and not fit.problem.spec.local_knots:
        parts.append(_image(plot.plane(fit), "The covariance in every direction"))
    if fit.problem.spec.local_knots:
        figure, (ax,) = panels(1, (10.4, 4.8))
        plot.ellipses(fit, ax=ax)
        parts.append(_image(figure, "How the covariance changes with place"))
    if fit.data.secondary_names:
        figure, (ax,) = panels(1, (10.4, 3.8))
        plot.coherence(fit, ax)
        parts.append(_image(figure, "How the correlation between the variables changes with scale"))
        parts.append(_image(plot.cross_variograms(fit), "The model over the cross-variograms"))
    return parts


def _prediction(fit: Fit) -> list[str]:
    figure, held = figures.prediction_map(fit)
    text = "The field without noise, and its uncertainty" + (f", at {held}." if held else ".")
    image = _image(figure, "The predicted field")
    return [_element("h2", "Prediction"), _element("p", text), image]


def _calibration(ranks: np.ndarray, heading: str) -> list[str]:
    shares = [f"{coverage(ranks, level):.1%}" for level in (0.5, 0.8, 0.95)]
    text = (
        "When each value is predicted from all the others, the 50%, 80% and 95% intervals hold "
        f"{shares[0]}, {shares[1]} and {shares[2]} of them. A hump in the ranks means that most "
        "intervals are too wide, often for the sake of a few outliers; a U, that they are too "
        "narrow."
    )
    image = _image(figures.calibration(ranks), "Leave-one-out ranks and coverage")
    return [_element("h2", heading), _element("p", text), image]


def _convergence(fit: Fit | Posterior) -> list[str]:
    chains, draws = shape_of(fit.draws)
    listed = ", ".join(
        f"{name} {value:.4g}" for name, value in fit.diagnostics.items() if name != "gradients"
    )
    verdict = "All diagnostics are in order" if fit.converged else "The fit has not converged"
    parts = [
        _element("h2", "Convergence and parameters"),
        _element("p", f"{verdict}: {listed}, from {chains} × {draws} draws."),
        fit.summary().to_html(float_format="{:.4g}".format, border=0, escape=True),
    ]
    has_traces = chains > 1 and any(values.ndim == 2 for values in fit.draws.values())
    return [*parts, _image(figures.traces(fit.draws), "The chains")] if has_traces else parts


def _element(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{encoded}"></p>'


def departure_from_matern(fit: Fit) -> str:
    """By the Bayes factor for a τ above `_SMALL_TAU` against one below it."""
    if not {"spectrum_tau", "spectrum_nu"} <= set(fit.draws):
        return (
            "This fit cannot say whether the data depart from a Matérn. That takes the default "
            "kernel and prior, which contain the Matérn as a special case."
        )
    tau = fit.draws["spectrum_tau"]
    large, prior = (tau > _SMALL_TAU).sum(), special.erfc(_SMALL_TAU / MATERN_TAU_SCALE / 2**0.5)
    # Half a draw on each side keeps the odds finite.
    factor = (large + 0.5) / (tau.size - large + 0.5) / (prior / (1 - prior))
    if factor > 10:
        verdict = "The data depart from a Matérn covariance."
    elif factor > 3:
        verdict = "There is some sign that the data depart from a Matérn covariance."
    elif factor > 1 / 3:
        verdict = "The data show no clear departure from a Matérn covariance."
    else:
        verdict = "The data are close to a Matérn covariance."
    low, median, high = np.quantile(tau, [0.025, 0.5, 0.975])
    bound = "at least " if large == tau.size else ""
    return (
        f"{verdict} The size of the departure, τ, is {median:.2f} (95% interval {low:.2f} to "
        f"{high:.2f}), where 0 is a Matérn. The data multiply the odds of τ > {_SMALL_TAU} by "
        f"{bound}{factor:.3g}."
    )
