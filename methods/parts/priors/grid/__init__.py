"""Priors that use the cosine transform of a grid, and so need no dense algebra."""
