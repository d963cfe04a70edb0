"""Chebyshev expansions with Gaussian priors chosen by marginal likelihood."""
