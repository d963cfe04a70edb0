"""What surrounds a fit to real readings: redundancy, the model's errors, and a baseline."""
