"""Tables in files: measurements, points and tensor fields."""
