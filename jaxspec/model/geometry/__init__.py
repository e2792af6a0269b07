"""How distance depends on direction and place, one kind a file."""
