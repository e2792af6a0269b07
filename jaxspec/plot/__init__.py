"""Figures of a fit. Functions of one panel take and return Axes; the others return a Figure."""

from jaxspec.plot.bands import covariance, overview, spectrum
from jaxspec.plot.effects import effects
from jaxspec.plot.ellipses import ellipses
from jaxspec.plot.maps import prediction
from jaxspec.plot.plane import plane
from jaxspec.plot.several import coherence, cross_variograms
from jaxspec.plot.style import save
from jaxspec.plot.terms import terms
from jaxspec.plot.variogram import variogram

__all__ = [
    "coherence",
    "covariance",
    "cross_variograms",
    "effects",
    "ellipses",
    "overview",
    "plane",
    "prediction",
    "save",
    "spectrum",
    "terms",
    "variogram",
]
