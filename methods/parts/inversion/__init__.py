"""Fitting a map to the readings: the noise, Gauss-Newton steps, and error bars."""
