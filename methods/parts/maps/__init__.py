"""From coordinates at a point to the tensor there."""
