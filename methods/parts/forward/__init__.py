"""From a tensor field to the readings that it predicts, by quadratic finite elements."""
