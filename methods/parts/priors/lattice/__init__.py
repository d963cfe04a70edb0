"""The one prior of the networks, `fem` and `hybrid`: a Matern field for log A, on a lattice."""
