"""What is found from a first fit, and then added to the model."""
