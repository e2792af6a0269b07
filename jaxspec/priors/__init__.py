"""Priors to declare inside a NumPyro model."""
