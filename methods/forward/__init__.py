"""Predicting the readings from a tensor, which ``adjoint`` and the checks of a result share."""
