"""A problem from any Python function: anisobench run --problem examples/lens.py:lens:strength=3"""

import numpy as np

from anisobench.problems import Box, Problem, simulated_problem


def lens(strength: float = 2.0) -> Problem:
    def tensor(points: np.ndarray) -> np.ndarray:
        offset = points - 0.5
        bump = strength * np.exp(-20 * (offset**2).sum(axis=1))
        return np.eye(2) + bump[:, None, None] * np.array([[1.0, 0.4], [0.4, 0.5]])

    return simulated_problem(tensor, Box.unit(2), description="a smooth anisotropic lens")
