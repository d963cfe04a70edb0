"""What is assumed of a field before the data are seen, and the posterior after them."""
