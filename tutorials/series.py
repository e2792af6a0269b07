# %% [markdown]
# # A series taken apart
#
# Sunspots come and go about every eleven years, but the cycle keeps neither its length nor its
# height. **How much of the series is cycle, and how far ahead can it be foreseen?** A periodic
# kernel would repeat for ever, and a Matérn cannot oscillate at all. A spline spectrum can lie
# between the two, and need not be told the period.
#
# The yearly numbers are from NOAA's National Geophysical Data Center, and come
# [with the package](../reference/data.md). We take their square root, which evens out their
# variance, and hide the last two cycles.

# %%
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxspec as js

numpyro.enable_x64()
series = js.datasets.sunspots().query("year >= 1800")
series["root"] = np.sqrt(series["sunspots"])
past, future = series.query("year <= 1986"), series.query("year > 1986")

# %% [markdown]
# ## The model
#
# The series is a level, plus a `slow` term that changes over decades, plus a `fast` one, plus
# noise. We fit it twice, with a spline and with a Matérn as the fast term. The Matérn may choose
# its own smoothness ν, so that it has every chance. The spline's knots are in the log of the
# frequency, and span cycles from 40 years down to 2.

# %%
basis = js.SplineBasis(np.log(2 * np.pi / 40), np.log(2 * np.pi / 2), num_knots=12)


def spline(variance):
    return js.SpectralKernel(js.sample_spectrum("spectrum", basis, dim=1), 1, variance)


def matern(variance):
    nu = numpyro.sample("nu", dist.LogNormal(0.0, 0.7))
    return js.Matern(nu, numpyro.sample("length_scale", dist.LogNormal(1.5, 1.0)), variance)


def model(table, fast, root=None):
    slow_sd = numpyro.sample("slow_sd", dist.LogNormal(0.5, 0.5))
    fast_sd = numpyro.sample("fast_sd", dist.LogNormal(1.0, 0.5))
    terms = js.Terms(slow=js.Matern(2.5, 30.0, slow_sd**2), fast=fast(fast_sd**2))
    level = numpyro.sample("level", dist.Normal(6.0, 3.0))
    noise = js.sample_noise("noise", variance=9.0)
    numpyro.sample("root", js.GaussianProcess(terms.on("year"), table, level, noise), obs=root)


root = past["root"].to_numpy()
posteriors = {
    "spline": js.sample(model, past, spline, root),
    "Matérn": js.sample(model, past, matern, root),
}
print(posteriors["spline"].explain())

# %% [markdown]
# The spline has found the cycle: at wavelengths from about 9 to 14 years there is several times the
# variance that a Matérn would allow. The fast term's sd is about 2.5 and the slow one's about 1.6,
# so the fast term has some 70% of their variance. Its range is short, because an oscillating
# correlation first reaches zero after a quarter of a cycle. The slow term's range has no interval,
# because we fixed its length scale.

# %% alt="The slow term and the fast term through the years, with their 90% bands"
js.plot.terms(posteriors["spline"])
plt.show()

# %% [markdown]
# The slow term shows the weak cycles of the early 1800s and of about 1900, and the strong ones
# around 1960. Its band is wide, since a slow term and the level can stand in for each other.
#
# ## What the spectrum shows
#
# The spectrum is the variance at each frequency ω. A cycle of 11 years is at ω = 2π/11 = 0.57,
# which is the dotted line. The bands hold 80% of the posterior.

# %% alt="The spline's spectrum has a peak and its covariance oscillates. The Matérn's do neither"
figure, (left, right) = plt.subplots(1, 2, figsize=(10.4, 3.8), layout="constrained")
for name, posterior in posteriors.items():
    js.plot.spectrum(posterior, left, term="fast", label=name, level=0.8)
    js.plot.covariance(posterior, right, term="fast", label=name, level=0.8, max_distance=40)
left.axvline(2 * np.pi / 11, color="0.5", linestyle=":")
right.set_xlabel("years apart")
plt.show()

# %% [markdown]
# The spline has a peak there, and so its covariance oscillates: years that are five or six apart
# tend to be opposite, and those eleven apart alike. The oscillation has all but died after three
# cycles, which is as far as the series remembers its phase. The Matérn can only spread the peak's
# variance over a broad hump.
#
# ## Forecast the hidden years

# %% alt="Forecasts from 1986 with 90% bands, beside the hidden values"
figure, axes = plt.subplots(1, 2, figsize=(10.4, 3.4), sharey=True, layout="constrained")
scores = {}
for ax, (name, posterior) in zip(axes, posteriors.items(), strict=True):
    forecast = posterior.predict("root", future)
    scores[name] = js.scores(forecast, future["root"], level=0.9).mean()
    ax.plot("year", "root", "k.", data=series.query("year > 1960"))
    ax.plot(future["year"], forecast.mean)
    ax.fill_between(future["year"], *forecast.interval(0.9), alpha=0.25)
    ax.set(title=f"Forecast by the {name}", xlabel="year", ylabel="√sunspots")
plt.show()
print(pd.DataFrame(scores).round(2))

# %% [markdown]
# The spline foresees the next maximum, and the one after it more faintly and a little late. The
# Matérn returns to the mean within a few years. For each score but the last, lower is better, and
# `covered` should be near 0.9. The spline's squared error is about a third less.
#
# ## Check the model
#
# One forecast is little evidence. `js.compare` scores every fitted year, each predicted from the
# others, and a higher `elpd` is better.

# %% alt="The spline's residuals against normal quantiles, and through the years"
print(js.compare(posteriors).round(1))
js.plot.residuals(posteriors["spline"])
plt.show()

# %% [markdown]
# The residuals look standard normal. But this score is a tie, since the difference is well within
# two standard errors. A year that is left out still has its neighbours on both sides, and any
# smooth curve can bridge one year. The shape of the spectrum matters for forecasts, for wide gaps
# and for understanding, and much less for filling small gaps.
#
# A cycle that does keep time, such as a season or a tide, is too sharp for a spline. Give it a
# `Periodic` term, or let `fit` look for [lines](../fitting.md#lines).
