# %% [markdown]
# # A survey index
#
# Fisheries and Oceans Canada trawls Queen Charlotte Sound about every other year. **How much
# Pacific cod is there in each year?** The tows fall in different places each time, and a few huge
# catches rule their average. So we model the density everywhere, and add it up over the whole area.
# That total is an *index*, since a net does not catch every fish.
#
# The data come with the R package sdmTMB, by Anderson, Ward, English, Barnett and Thorson. This
# writes them to two files:
#
# ```sh
# Rscript -e 'write.csv(sdmTMB::pcod, "pcod.csv"); write.csv(sdmTMB::qcs_grid, "qcs_grid.csv")'
# ```
#
# `X` and `Y` are in km, `depth` in metres, and `density` in kg/km². The grid's cells are 2 km wide.
# A few are shallower or deeper than any tow, and we give those the nearest depth that was fished.
# Beyond the data a curve is so uncertain that, once it is exponentiated, those few cells could rule
# the total.

# %%
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxspec as js

numpyro.enable_x64()
tows = pd.read_csv("pcod.csv", usecols=["year", "X", "Y", "depth", "density"])
grid = pd.read_csv("qcs_grid.csv", usecols=["X", "Y", "depth"])
grid["depth"] = grid["depth"].clip(tows["depth"].min(), tows["depth"].max())
for table in (tows, grid):
    table["log_depth"] = np.log(table["depth"])
print(f"{len(tows):,} tows, of which {(tows['density'] == 0).mean():.0%} caught no cod.")

# %% [markdown]
# ## The model
#
# The log of the expected density is the sum of four terms.
#
# | Term | Holds |
# |---|---|
# | `year` | Each year's level. Its prior is wide, so that the years are not pulled together |
# | `depth` | A smooth curve in the log of the depth |
# | `lasting` | A field that all years share, for ground that is always good or always poor |
# | `yearly` | A new field for each year, which is a field times a `Nugget` on the year |
#
# The two fields share one range, as they do by default in sdmTMB. `sample_matern` gives the
# prior that its users know: here a 5% chance that the range is below 10 km, and 5% that the sd is
# above 3. A Tweedie distribution then allows for both the exact zeros and the huge catches.


# %%
def model(table, density=None):
    field = js.sample_matern("field", nu=1.0, dim=2, range_below=(10, 0.05), sd_above=(3, 0.05))
    ratio = numpyro.sample("yearly_ratio", dist.LogNormal(0.0, 0.7))
    depth_sd = numpyro.sample("depth_sd", dist.HalfNormal(3.0))
    terms = js.Terms(
        year=js.Nugget(5.0**2).on("year"),
        depth=js.Matern(2.5, 0.8, depth_sd**2).on("log_depth"),
        lasting=field.on("X", "Y"),
        yearly=field.on("X", "Y") * js.Nugget(ratio**2).on("year"),
    )
    catch = js.observations.Tweedie(
        dispersion=numpyro.sample("dispersion", dist.LogNormal(2.0, 1.0)),
        power=numpyro.sample("power", dist.Uniform(1.05, 1.95)),
    )
    process = js.ObservedProcess(js.GaussianProcess(terms, table), catch)
    numpyro.sample("density", process, obs=density)


posterior = js.sample(model, tows, tows["density"].to_numpy())
print(posterior)
print(posterior.summary().round(2))

# %% [markdown]
# The chains have converged. The range is about 15 km, so the patches are small beside the Sound. A
# `yearly_ratio` below 1 says that the differences which last are larger than those which change
# from year to year.
#
# ## Where the cod are
#
# `term=` predicts one term, on the scale of the log density.

# %% alt="The curve in depth, and maps of the lasting field and of the last year's field"
figure, (left, *maps) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
depths = np.geomspace(50, 450, 100)
curve = posterior.predict("density", {"log_depth": np.log(depths)}, term="depth")
left.plot(depths, curve.mean)
left.fill_between(depths, *curve.interval(0.9), alpha=0.25)
left.set(title="depth", xlabel="depth (m)", ylabel="effect on log density")
for ax, term, title in zip(
    maps, ["lasting", "yearly"], ["lasting", "yearly, in 2017"], strict=True
):
    effect = posterior.predict("density", grid.assign(year=2017), term=term).mean
    dots = ax.scatter(grid["X"], grid["Y"], c=effect, s=3, marker="s", cmap="RdBu_r", clim=(-3, 3))
    ax.set(title=title, xlabel="X (km)", ylabel="Y (km)", aspect="equal")
figure.colorbar(dots, label="effect on log density")
plt.show()

# %% [markdown]
# Cod are densest at a depth of about 150 m, and scarce below 300 m. The curve's band is wide
# because its height trades off against the years' levels, and their sum is known far better. The
# lasting field shows the grounds that are good or poor for their depth. The yearly one adds weaker
# patches of its own.
#
# ## The index
#
# `total` adds up the expected density over the rows of a table, which here is every cell in every
# year. It does so for each joint draw of the fields and the parameters, so its interval carries all
# of their doubt. A weight of 4 km² a cell, over 1,000, gives tonnes.

# %% alt="The index for each year with its 95% interval, beside the average tow times the area"
cells = pd.concat([grid.assign(year=year) for year in tows["year"].unique()], ignore_index=True)
index = posterior.total("density", cells, weights=4 / 1000, by="year")
print(index.round())

plain = tows.groupby("year")["density"].mean() * len(grid) * 4 / 1000
plt.figure(figsize=(7, 3.8))
plt.plot(index["median"], "o-", label="index, with 95% interval")
plt.fill_between(index.index, index["lower"], index["upper"], alpha=0.25)
plt.plot(plain, "kx", label="average tow × area")
plt.gca().set(xlabel="year", ylabel="tonnes", ylim=(0, None))
plt.legend(frameon=False)
plt.show()

# %% [markdown]
# The index falls to about a quarter of its peak by 2007, recovers by 2013, and halves again by
# 2017. The plain average tells much the same story, but it depends on which depths and grounds the
# year's tows happened to reach, and in 2013 it is well below the index. The intervals reach further
# up than down, because a rich patch could lie between the tows.
#
# ## Check the model
#
# Under the right model these residuals are standard normal, zeros included, and show no pattern.

# %% alt="Residuals against normal quantiles, on the map, by year and by depth"
js.plot.residuals(posterior)
plt.show()

# %% [markdown]
# The residuals keep close to the normal quantiles, though the highest are a little lower than
# expected. They show no pattern on the map, by year or by depth.
#
# If presence and amount follow different patterns, give each its own field in
# [a delta model](../analysis.md#a-delta-model). For fields that carry over from one year to the
# next, see [which field to use](../choosing.md).
