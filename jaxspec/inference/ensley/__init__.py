"""Ensley's published Metropolis sampler, and the checks that Monte Carlo kernels need."""
