"""Point estimates of a kernel, by maximum likelihood and REML."""
