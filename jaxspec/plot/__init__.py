"""Figures of a fit. Functions of one panel take and return Axes; the others return a Figure."""

from jaxspec.plot.bands import covariance, overview, spectrum
from jaxspec.plot.directions import ellipses, plane
from jaxspec.plot.maps import areas, prediction
from jaxspec.plot.residuals import residuals
from jaxspec.plot.style import save
from jaxspec.plot.terms import effects, terms
from jaxspec.plot.variograms import coherence, cross_variograms, variogram

__all__ = [
    "areas",
    "coherence",
    "covariance",
    "cross_variograms",
    "effects",
    "ellipses",
    "overview",
    "plane",
    "prediction",
    "residuals",
    "save",
    "spectrum",
    "terms",
    "variogram",
]
