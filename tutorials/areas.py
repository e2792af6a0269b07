# %% [markdown]
# # Disease over areas
#
# North Carolina recorded the sudden infant deaths in each of its 100 counties from 1974 to 1978.
# **In which counties is the risk truly raised?** A small county's rate rests on a death or two, so
# a map of the raw rates is largely a map of chance. A model lets neighbours lend each other
# evidence.
#
# The data are from Cressie (1993), *Statistics for Spatial Data*. They are installed by
# `pip install libpysal`, and reading them needs our [`geo` extra](../install.md).

# %%
from importlib.resources import files

import geopandas
import matplotlib.pyplot as plt
import numpyro
import numpyro.distributions as dist

import jaxspec as js

numpyro.enable_x64()
counties = geopandas.read_file(files("libpysal") / "examples/sids2/sids2.shp")
counties = counties.set_crs("NAD27").set_index("NAME").rename_axis("county")

table = counties[["SID74", "BIR74"]].set_axis(["deaths", "births"], axis=1).reset_index()
table["expected"] = table["births"] * table["deaths"].sum() / table["births"].sum()
print(table.head(3).round(2))

# %% [markdown]
# ## The model
#
# `expected` is the number of deaths that a county would have at the state's rate. The deaths are
# Poisson, with that mean times the county's *relative risk*.
#
# The log of the risk has a [`BYM2`](../kernels.md#areas) prior. It has two parameters: `sd` is how
# much counties differ, and `mixing` is the share of that variance which neighbours have in common.
# `BYM2` finds the neighbours from the polygons, whose index holds the same labels as the table's
# column `county`.


# %%
def model(table, deaths=None):
    level = numpyro.sample("level", dist.Normal(0.0, 1.0))
    sd = numpyro.sample("sd", dist.HalfNormal(1.0))
    mixing = numpyro.sample("mixing", dist.Beta(1.0, 1.0))
    terms = js.Terms(county=js.BYM2(counties, mixing, sd**2).on("county"))
    log_risk = js.GaussianProcess(terms, table, mean=level)
    counts = js.ObservedProcess(log_risk, js.observations.Poisson(table["expected"]))
    numpyro.sample("deaths", counts, obs=deaths)


posterior = js.sample(model, table, table["deaths"].to_numpy())
print(posterior.summary().round(2))

# %% [markdown]
# The chains have converged, since each `r_hat` is at most 1.01 and each effective sample size is
# over 400. An `sd` a little under 0.5 means that a typical county's risk differs from the average
# by a factor of about 1.6. Probably most of that variance is shared with neighbours, though
# `mixing` has a wide interval.
#
# ## The map
#
# With `include_noise=False`, a prediction leaves out the Poisson's chance and its exposure, and so
# is of the relative risk itself.

# %% alt="Maps of the counties: raw ratios, smoothed risks, and the chance that risk is raised"
risk = posterior.predict("deaths", table, include_noise=False)
table = table.assign(raw=table["deaths"] / table["expected"], risk=risk.mean)
table["raised"] = risk.exceedance(1.0)

panels = {
    "raw": ("Deaths over expected deaths", "YlOrRd", 3),
    "risk": ("Relative risk", "YlOrRd", 3),
    "raised": ("Probability that the risk is above the state's", "RdBu_r", 1),
}
figure, axes = plt.subplots(3, figsize=(7, 7.5), layout="constrained")
for ax, (column, (title, colours, top)) in zip(axes, panels.items(), strict=True):
    js.plot.areas(counties, table.set_index("county")[column], ax, cmap=colours, vmin=0, vmax=top)
    ax.set_title(title)
    ax.set_axis_off()
plt.show()

# %%
print(table[table["raised"] > 0.95].sort_values("risk", ascending=False).round(2))

# %% [markdown]
# These counties have a raised risk with a probability above 95%. All but Anson lie in two clusters,
# one in the north-east and one in the south. Each is pulled from its raw ratio towards its
# neighbours, and a large county such as Robeson hardly moves. The counties with no deaths no longer
# appear to have no risk.
#
# ## Check the model
#
# Each county's count is ranked within its prediction from the other counties. If the model is
# right, the residuals that those ranks give are standard normal.

# %% alt="Residuals against normal quantiles, and by county"
js.plot.residuals(posterior)
plt.show()
print(table.assign(rank=posterior.ranks()).nlargest(2, "rank")[["county", "deaths", "rank"]])

# %% [markdown]
# Two counties lie at or beyond the edge of what chance allows, one at each end. The high one is
# Anson, whose 15 deaths are far more than its neighbours predict. A normal prior does not expect
# such an exception, so it has probably shrunk Anson's risk too far. That county deserves an inquiry
# of its own.
#
# To adjust for a covariate, sample a `slope` and give `mean=level + slope *
# table["poverty"].to_numpy()`, since a parameter cannot multiply a pandas column itself. For a map
# that changes over the years, multiply the `BYM2` by a kernel on time.
