"""Adam, and Levenberg-Marquardt with its Jacobians, collocation points and schedule."""
