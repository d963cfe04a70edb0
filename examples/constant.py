"""The smallest useful method: anisobench run --method examples/constant.py:Constant"""

import numpy as np

from anisobench.methods import Context, Method, Reconstruction
from anisobench.problems import Observations, Task


class Constant(Method):
    """The constant tensor that best maps the gradients near the boundary to the flux through it."""

    name = "constant"

    def unsupported(self, task: Task) -> str | None:
        usable = task.boundary == "neumann" and task.measured == "gradient"
        return None if usable else "it needs gradients and the boundary flux"

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        seen = np.isfinite(data.gradient).all(axis=(1, 2))
        points, gradient = data.points[seen], data.gradient[seen]
        nearest = [np.linalg.norm(points - at, axis=1).argmin() for at in data.boundary_points]
        outer = np.einsum("pa,pkb->pkab", data.normals, gradient[nearest])  # g = A : (n x grad u)
        rows = (outer + outer.swapaxes(2, 3)).reshape(data.flux.size, -1) / 2
        tensor = np.linalg.lstsq(rows, data.flux.ravel())[0].reshape(data.dim, data.dim)
        return Reconstruction(lambda at: np.tile(tensor, (len(at), 1, 1)))
