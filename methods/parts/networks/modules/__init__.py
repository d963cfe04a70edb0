"""The modules that are trained, and their derivatives in space and in the weights."""
