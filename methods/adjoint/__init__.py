"""``adjoint``: output least squares by Gauss-Newton, for experiments as people run them."""
