"""From a table of dense readings to smooth gradients: units, outliers, noise and merging."""
