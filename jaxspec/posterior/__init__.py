"""From draws to predictions, scores and files."""
