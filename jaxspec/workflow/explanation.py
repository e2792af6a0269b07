"""A fit in plain words."""

import textwrap

import numpy as np
import pandas as pd
from scipy import special

from jaxspec.arrays.checks import name_rows
from jaxspec.arrays.types import Records
from jaxspec.data import times
from jaxspec.data.names import are_degrees
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import resolved
from jaxspec.workflow.candidates import candidates
from jaxspec.workflow.weighing import INGREDIENTS, Ingredient

_LEVELS = 0.5, 0.9, 0.95
# Odds of ten to one.
_CLEAR = 2.3
_KINDS = {
    "binomial": "successes out of trials, or yes and no",
    "negative_binomial": "counts",
    "hurdle": "amounts with exact zeros",
}


def explanation(
    problem: Problem, draws: Records, ranks: np.ndarray, converged: bool, effects: pd.DataFrame
) -> str:
    table = evidence_table(problem)
    verdict = coverages(ranks) + " The fit has not converged: see its warnings." * (not converged)
    parts = [
        textwrap.fill(" ".join(findings(problem, draws)), 96),
        table.to_string(index=False) if len(table) else "",
        effects.rename_axis(columns="covariate").to_string(float_format="{:.3g}".format)
        if len(effects)
        else "",
        textwrap.fill(verdict, 96),
        textwrap.fill(advice(problem), 96),
        f"The most probable model, without the search:\n    {call(problem)}",
    ]
    return "\n\n".join(filter(None, parts))


def coverage(ranks: np.ndarray, level: float) -> float:
    return float(np.mean(np.abs(2 * ranks - 1) <= level))


def coverages(ranks: np.ndarray) -> str:
    low, middle, high = (f"{coverage(ranks, level):.0%}" for level in _LEVELS)
    return (
        "When each value is held out and predicted from the others, the 50%, 90% and 95% "
        f"intervals cover {low}, {middle} and {high} of them."
    )


def _is_used(ingredient: Ingredient, problem: Problem) -> bool:
    spec = problem.spec
    if ingredient.option == "lines":
        return bool(problem.estimates.found_lines)
    if ingredient.option == "likelihood":
        return spec.likelihood == ingredient.value
    return getattr(spec, ingredient.option) != getattr(Options, ingredient.option)


def _is_likely(ingredient: Ingredient, problem: Problem, least: float = 0.0) -> bool:
    log_odds = dict(problem.estimates.weighed).get(ingredient.option)
    return _is_used(ingredient, problem) and (log_odds is None or log_odds > least)


def findings(problem: Problem, draws: Records) -> list[str]:
    spec, data, weighed = problem.spec, problem.data, dict(problem.estimates.weighed)
    found = [f"A Gaussian process for {data.observed.sum():,} values of {data.value_name}."]
    found += _observation(problem)
    shown = [
        each.words
        for each in INGREDIENTS
        if weighed.get(each.option) and _is_likely(each, problem, _CLEAR)
    ]
    if not any(evidence is not None for evidence in weighed.values()):
        found.append("Its options were given, and none was chosen from the data.")
    elif shown:
        found.append(f"The data show {'; '.join(shown)}.")
    else:
        found.append(
            "The data show no clear structure beyond a stationary Gaussian field"
            + " and the covariates" * bool(data.covariate_names)
            + "."
        )
    typical = {name: np.median(values, (0, 1)) for name, values in draws.items()}
    if np.shape(typical.get("angle", [])) == () and (weighed.get("anisotropic") or np.inf) > _CLEAR:
        found.append(
            f"The range is longest at {np.degrees(typical['angle']) % 180:.0f}° anticlockwise from "
            f"the first axis, and {typical['ratio']:.2g} of that across it."
        )
    if problem.estimates.found_lines:
        kind = data.time_kind if spec.has_time else data.axis_kinds[0]
        periods = ", ".join(f"{period:.5g}" for period in typical["period"])
        found.append(f"The periods are {periods}{' days' * (kind != times.NUMBERS)}.")
    if len(problem.estimates.outliers):
        found.append(f"It set aside {name_rows(problem.estimates.outliers)} (counting from 0).")
    return found


def _observation(problem: Problem) -> list[str]:
    if not problem.estimates.observations:
        return []
    (chosen, _), *others = problem.estimates.observations
    spec, (low, high) = problem.spec, problem.spec.bounds or (None, None)
    kind = _KINDS.get(spec.likelihood, "plain measurements")
    if low is not None:
        kind = f"at least {low:g}" if high is None else f"between {low:g} and {high:g}"
    rivals = " and ".join(
        f"{name} " + (f"has an error of {np.expm1(gap):+.0%}" if gap < 10 else "misses the average")
        for name, gap in others
    )
    return [
        f"They were taken to be {kind} ({chosen})"
        + f"; beside that, {rivals}" * bool(others)
        + ".",
        "To overrule that, give likelihood= or bounds=.",
    ]


def evidence_table(problem: Problem) -> pd.DataFrame:
    weighed, rows = dict(problem.estimates.weighed), []
    for each in INGREDIENTS if weighed else ():
        if (log_odds := weighed.get(each.option)) is None:
            verdict = "as given" if each.option in weighed else "does not apply"
        elif _is_used(each, problem):
            verdict = "kept" if log_odds > _CLEAR or each.option == "lines" else "shrunk"
        else:
            verdict = (
                "the spline explains it" if each.option == "lines" and log_odds > 0 else "left out"
            )
        rows.append((each.words, f"{each.option}={each.value!r}", _chance(log_odds), verdict))
    return pd.DataFrame(rows, columns=["tried", "option", "probability", "verdict"])


def _chance(log_odds: float | None) -> str:
    if log_odds is None:
        return ""
    percent = round(100 * special.expit(log_odds))
    return {0: "under 1%", 100: "over 99%"}.get(percent, f"{percent}%")


def advice(problem: Problem) -> str:
    """The likelihood to ask for, if the values look as if they need another."""
    spec, likelihood = problem.spec, candidates(problem.data)[0].get("likelihood")
    is_plain = spec.likelihood in ("gaussian", "robust") and spec.bounds is None
    if likelihood is None or not is_plain or problem.estimates.observations:
        return ""
    return f"The values look like {_KINDS[likelihood]}. If so, ask for likelihood={likelihood!r}."


def call(problem: Problem) -> str:
    """Python that gives the most probable model."""
    spec, data = problem.spec, problem.data
    usual = resolved(Options(lonlat=are_degrees(data.coordinate_names)), data.points)
    options = {k: v for k in ABOUT if k != "log" and (v := getattr(spec, k)) != getattr(usual, k)}
    for each in INGREDIENTS:
        if getattr(spec, each.option) == each.value and not _is_likely(each, problem):
            options.pop(each.option, None)
    given = [
        k
        for k in ("known_noise", "exposure", "trials", "censored", "up_to", "secondary", "time")
        if getattr(data, k) is not None
    ]
    given += ["covariates"] * bool(data.covariate_names)
    arguments = [*(f"{name}={name}" for name in given), *(f"{k}={v!r}" for k, v in options.items())]
    return f"js.fit({', '.join(['x', 'y', *arguments])})"
