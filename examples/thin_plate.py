"""A new method from the public parts and a prior of its own.

anisobench run --problem aquifer-2d --noise 0.003 --method examples/thin_plate.py:ThinPlate
"""

from typing import Any

import numpy as np
from scipy import sparse

from anisobench.methods import Context, Method, Options, Reconstruction
from anisobench.methods.parts import Forward, Inversion, SparsePrior, map_for
from anisobench.problems import Observations

TENSION = 10.0


class Bending(SparsePrior):
    """The energy of a thin plate under tension: the mean of (Laplace m)^2 + TENSION |grad m|^2."""

    name = "thin-plate"

    def curvature(self, fields: np.ndarray) -> Any:
        stiffness = self.laplacian(np.ones(len(self.mesh.cells)))
        inverse_masses = sparse.diags_array(self.mesh.volumes.sum() / self.mesh.vertex_volumes)
        return stiffness @ inverse_masses @ stiffness / TENSION + stiffness


class ThinPlate(Method):
    """Output least squares for a field that bends as little as it can."""

    name = "thin-plate"
    features = Inversion.features
    gives_error_bars = resists_outliers = True

    class Options(Options):
        vertices: int = 1000

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        forward = Forward(data, self.options.vertices)
        inversion = Inversion(forward, map_for(data), context)
        return inversion.solve(Bending(forward, inversion.map))
