"""``gp``: linear inversion under a Gaussian prior, with error bars."""
