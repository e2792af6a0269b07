"""From a NumPyro model to draws of its posterior."""
