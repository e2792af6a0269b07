# %% [markdown]
# # The thesis's method, as published
#
# jaxspec grew from John Ensley's 2017 thesis, which asks: **can a covariance be learned without
# choosing its family?** Its test is a *hole effect*, a covariance that dips below zero, which no
# Matérn can do. We repeat that test at a small size, with the thesis's prior, likelihood and
# sampler, and then with the package's defaults.
#
# As in the thesis the data are simulated, so that the true covariance is known. Ours lie on a line,
# because its formula holds [only there](../model.md#the-spectrum).

# %% alt="A simulated series that oscillates irregularly"
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxspec as js

numpyro.enable_x64()
truth = js.DampedCosine(damping=0.25, length_scale=1.0)
rng = np.random.default_rng(0)
x = np.arange(200) + rng.uniform(-0.4, 0.4, 200)
y = js.simulate(truth, x, seed=0)[0] + rng.normal(0, 0.4, 200)

plt.figure(figsize=(9, 2.4))
plt.plot(x, y, ".-")
plt.gca().set(xlabel="x", ylabel="y")
plt.show()

# %% [markdown]
# ## The likelihood, by Monte Carlo
#
# The thesis writes the log density of log ω as a spline, draws M frequencies from it, and averages:
#
#     C(h) ≈ variance × (1/M) Σₘ cos(h ωₘ)
#
# So the likelihood is itself random. `monte_carlo_error` repeats it with fresh draws, and its
# standard error should be well below 1. We try that on a spline fitted to the true spectrum.

# %%
fine_basis = js.SplineBasis.from_locations(x, num_knots=20)
spectrum = js.SplineSpectrum.from_log_prob(
    fine_basis, lambda w: np.log(1 / (0.25**2 + (w - 1) ** 2) + 1 / (0.25**2 + (w + 1) ** 2))
)
for count in (1000, 10_000):
    kernel = js.MonteCarloKernel(spectrum, 1, jax.random.key(0), count, stratified=False)
    error = js.monte_carlo_error(js.GaussianProcess(kernel, x, noise=0.4**2), y)
    print(f"M = {count:>6}: standard error {error.standard_error:.2f}")

# %% [markdown]
# The error falls as 1/√M, and 10,000 draws will do here. Stratified draws, which are the default,
# would need far fewer.
#
# ## The fit
#
# As in the thesis, the mean, the variance and the noise are known, and only the spectrum is
# learned. `prior="ensley"` is its random walk on the spline's coefficients. `method="metropolis"`
# is its Algorithm 2, which draws fresh frequencies at every step. The thesis stops after 10,000
# steps, but we let the chains run until they have converged. A random walk is slow, so we give it
# only six knots, in log ω.

# %%
basis = js.SplineBasis(-1.0, 1.0, num_knots=6)


def model(kernel):
    numpyro.sample("y", js.GaussianProcess(kernel(), x, noise=0.4**2), obs=y)


def monte_carlo():
    spectrum = js.sample_spectrum("spectrum", basis, dim=1, prior="ensley")
    return js.MonteCarloKernel(spectrum, 1, jax.random.key(0), 10_000, stratified=False)


published = js.sample(model, monte_carlo, method="metropolis")
print(published)
print(f"Steps in all: {published.diagnostics['iterations']:,.0f}")

# %% [markdown]
# ## Beside the alternatives
#
# The thesis compares its spline with the best Matérn, and with the nonparametric estimate of Hall,
# Fisher and Hoffmann. We add today's default, which computes the same integral by quadrature and
# shrinks the spline towards a Matérn. Its sampler can afford the 20 knots.


# %% alt="Four estimates of the covariance, each beside the truth"
def default():
    return js.SpectralKernel(js.sample_spectrum("spectrum", fine_basis, dim=1), dim=1)


def matern():
    nu = numpyro.sample("nu", dist.LogNormal(0.0, 0.7))
    return js.Matern(nu, numpyro.sample("length_scale", dist.LogNormal(0.0, 1.0)))


fits = {
    "As published": published,
    "The default": js.sample(model, default),
    "Matérn": js.sample(model, matern),
}
print({name: fit.converged for name, fit in fits.items()})

h = np.linspace(0, 15, 151)
curves = {name: fit.covariance(h).mean((0, 1)) for name, fit in fits.items()}
curves["Hall"] = js.hall_kernel(x, y, bandwidth=1.0, max_distance=20.0).covariance(h)

figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
for ax, (name, curve) in zip(axes, curves.items(), strict=True):
    ax.plot(h, curve, label="estimate")
    ax.plot(h, truth.covariance(h), "k--", label="truth")
    ax.set(title=name, xlabel="distance h")
    print(f"{name}: integrated squared error {js.imse(h, curve, truth.covariance(h)):.3f}")
axes[0].set_ylabel("C(h)")
axes[0].legend(frameon=False)
plt.show()

# %% [markdown]
# Both splines find the hole, and the Matérn cannot. Hall's estimate finds it too, but is much too
# low at short distances, as the thesis also saw. This is one series, and we helped the published
# method by placing its few knots around the true peak. [The results](../evidence.md) repeat such
# tests over many data sets.
#
# ## Check the model
#
# With real data there is no truth to compare with. But each value can be predicted from the others,
# and under the right model the residuals are standard normal.

# %% alt="The residuals of the published method against normal quantiles, and along x"
js.plot.residuals(published)
plt.show()

# %% [markdown]
# They keep to the normal quantiles, and their averages along the line stay near zero.
#
# Unlike the thesis, `js.sample` walks in whitened coordinates, and reads the covariance from a
# table. [The Monte Carlo covariance](../monte-carlo.md) has the plain walk and the literal sum, and
# the options of `fit` that give the method with no model to write.
