"""Marginal likelihoods: the random effects integrated out, and the maximum."""
