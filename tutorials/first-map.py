# %% [markdown]
# # A first map
#
# You have measurements at scattered places, and want their values in between, with honest error
# bars. Kriging gives that, once someone has said how alike two places are at each distance. That
# curve is the *covariance*, and jaxspec learns it from the data.
#
# Here the measurements are 250 heights in the hills of Tennessee, and the question is **which
# ground lies above 700 m**. They come [with the package](../reference/data.md), from Matplotlib's
# sample elevation model of the Jacksboro fault. We set 50 aside, to check the map at the end.

# %%
import matplotlib.pyplot as plt

import jaxspec as js

heights = js.datasets.terrain()
hidden = heights.sample(50, random_state=0)
known = heights.drop(hidden.index)
print(known.head(3))

# %% [markdown]
# ## Fit
#
# `auto_fit` takes the coordinates, here in km, and the values, here in metres. It learns the
# covariance, and weighs whether the values are skewed, have a slope or a direction, or include
# wild ones. `explain` says what it found.

# %%
fit = js.auto_fit(known[["x", "y"]], known["elevation"])
print(fit.explain())

# %% [markdown]
# Heights stay alike for longest from south-east to north-west, which is how these ridges run. There
# is also some sign of skew and of a slope. Each ingredient acts as far as the data believe it,
# which is what "shrunk" means. There was no [warning](../troubleshooting.md), so the fit has
# converged.
#
# ## Map
#
# `fit.grid()` covers the data with about 10,000 nodes. Any other table of `x` and `y` would do.

# %% alt="The predicted height, and its standard deviation, which grows away from the samples"
grid = fit.grid()
prediction = fit.predict(grid)
js.plot.prediction(fit, grid, prediction)
plt.show()

# %% [markdown]
# The right panel is the error to expect. It is least at the samples, which are the white dots, and
# greatest in the gaps and at the edges.
#
# A prediction is a whole distribution at each place, so it also answers our question. `exceedance`
# is the probability of a value above a limit.

# %% alt="The probability that the ground lies above 700 m"
chance = prediction.exceedance(700)
plt.pcolormesh(grid["x"], grid["y"], chance.reshape(grid["y"].size, -1), cmap="RdBu_r")
plt.colorbar(label="probability of lying above 700 m")
plt.gca().set(xlabel="x (km)", ylabel="y (km)", aspect="equal")
plt.show()
print(f"Above: {(chance > 0.95).mean():.0%}. Below: {(chance < 0.05).mean():.0%}.")

# %% [markdown]
# With a probability over 95%, about two fifths of the ground lies above 700 m, and nearly a third
# below. The rest is in doubt, and the palest places are where another sample would tell us most.
#
# ## Check
#
# Now predict the 50 hidden heights. If the error bars are honest, about 45 of them lie within their
# 90% intervals.

# %% alt="Predicted against true heights at the hidden places, with 90% intervals"
check = fit.predict(hidden[["x", "y"]])
plt.vlines(hidden["elevation"], *check.interval(0.9), alpha=0.5)
plt.scatter(hidden["elevation"], check.mean, s=12)
plt.axline((700, 700), slope=1, color="0.6")
plt.gca().set(xlabel="true height (m)", ylabel="predicted height (m)")
plt.show()

scores = js.scores(check, hidden["elevation"], level=0.9)
print(f"Typical error: {scores['squared_error'].mean() ** 0.5:.0f} m.")
print(f"Within their intervals: {scores['covered'].sum():.0f} of {len(hidden)}.")
print(f"The heights themselves have an sd of {hidden['elevation'].std():.0f} m.")

# %% [markdown]
# The typical error is about a quarter of the heights' own spread. The intervals hold slightly fewer
# than 45 heights, but by chance alone that count has an sd of about two, and `explain` found close
# to 90% over all 200 fitted values.
#
# ## Keep it
#
# `fit.save("terrain.nc")` writes the fit to a file that `js.load` reads, and
# `js.write_report(fit, "terrain.html")` puts its checks on one page. From the shell,
# [one command](../command.md#map) fits a file of samples, and writes both with a GeoTIFF:
#
# ```sh
# jaxspec map samples.csv --coords x y --value elevation -o map.tif
# ```
#
# Next, see [what `auto_fit` chooses](../automatic.md), or put a field in
# [a model of your own](hierarchical.md).
