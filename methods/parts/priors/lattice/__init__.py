"""The prior that `hybrid` and the networks share: a Matern field for log A, on a lattice."""
