"""Where and how compiled code runs."""
