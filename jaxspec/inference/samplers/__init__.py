"""Draws from a whitened posterior, and the checks on them."""
