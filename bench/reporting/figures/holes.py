"""The edge of the unobserved part, in the plane that a figure shows."""

from collections.abc import Mapping

import numpy as np
from contourpy import contour_generator

from ....problems.geometry.box import Box
from ....problems.geometry.shapes import Ball, Balls
from ....problems.tensors import Array

POINTS = 121


def hole_edges(stored: Mapping[str, Array]) -> list[Array]:
    """Lines ``(points, 2)``, in shares of the domain's sides, from a run's ``fields.npz``.

    In 3D they lie in the slice at mid-height.
    """
    if stored.keys().isdisjoint({"hole", "hole_balls"}):
        return []
    lower, upper = stored["domain"]
    shares = np.full((POINTS**2, len(lower)), 0.5)
    shares[:, :2] = Box.unit(2).grid(POINTS)
    points = lower + shares * (upper - lower)
    if "hole" in stored:
        distances = np.maximum(stored["hole"][0] - points, points - stored["hole"][1]).max(axis=1)
    else:
        balls = tuple(Ball(tuple(row[:-1]), row[-1]) for row in stored["hole_balls"].tolist())
        distances = Balls(balls).signed_distance(points)
    x, y, heights = (part.reshape(POINTS, POINTS) for part in (*shares.T[:2], distances))
    return [np.asarray(line) for line in contour_generator(x, y, heights).lines(0.0)]
