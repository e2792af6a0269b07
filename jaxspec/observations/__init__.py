"""How a field becomes a measurement, one kind a file."""
