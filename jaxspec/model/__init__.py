"""From options and data to the NumPyro model behind `fit`."""
