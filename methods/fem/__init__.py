"""``fem``: the mixed least-squares loss in P1 finite elements, with two assemblers."""
