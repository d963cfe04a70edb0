"""A third-party solver as a plugin: a jinns PINN, trained by self-scaled Broyden in JAX.

It gets what the built-in ``pinn-unaided`` gets on Neumann data: the same loss and weights,
presmoothed data, natural units, inputs scaled to [-1, 1] and a start near a multiple of the
identity.
"""

import sys
import time

import numpy as np

from anisobench.methods import Context, Method, Options, Reconstruction, presmoothed
from anisobench.problems import InputError, Observations, Task


class JinnsOptions(Options):
    potential_layers: tuple[int, ...] = (28, 28)
    tensor_layers: tuple[int, ...] = (24, 12)
    spread: float = 2.0
    interior: int = 600
    boundary: int = 200
    gamma_pde: float = 0.003
    gamma_b: float = 0.1
    presmooth: bool = True
    iterations: int = 4000
    report_every: int = 25


def independent(data: Observations) -> list[int]:
    """The excitations whose sources and fluxes are no combination of earlier ones."""
    drive = np.vstack([data.source, data.flux])
    lengths = np.abs(np.diag(np.linalg.qr(drive, mode="r")))
    return np.flatnonzero(lengths > 1e-6 * np.linalg.norm(drive, axis=0)).tolist()


class Jinns(Method):
    """A jinns PINN with self-scaled Broyden."""

    name = "jinns"
    Options = JinnsOptions
    compile_seconds = 0.0
    """What JAX took to compile the last run's loop. It is a part of that run's time."""

    def unsupported(self, task: Task) -> str | None:
        is_usable = task.is_box and task.boundary == "neumann" and task.measured == "gradient"
        return None if is_usable else "it is set up for gradients and fluxes on a box"

    def setup(self, task: Task) -> None:
        if (3, 12, 0) <= sys.version_info < (3, 12, 2):
            raise InputError("importing jinns crashes this Python: use 3.11 or 3.13")
        import anisobench_jinns_training  # noqa: F401

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        from anisobench_jinns_training import Training

        options = self.options
        kept = independent(data)
        data = presmoothed(data) if options.presmooth else data
        rng = np.random.default_rng(context.seed)
        inner = rng.permutation(len(data.points))[: options.interior]
        outer = rng.permutation(len(data.normals))[: options.boundary]

        # Units in which the longest side, the gradients and the conductivity are one.
        length = data.domain.sides.max()
        slope = np.sqrt(np.nanmean(data.gradient[:, kept] ** 2, axis=(0, 2)) * data.dim)
        flux = data.flux[:, kept] / slope
        conductivity = np.sqrt(data.dim * np.mean(flux**2))
        gradient = data.gradient[inner][:, kept] / slope[:, None]

        def scaled(points: np.ndarray) -> np.ndarray:
            return (points - data.domain.centre) / length

        interior = {
            "x": scaled(data.points[inner]),
            "source": data.source[inner][:, kept] * length / (conductivity * slope),
            "gradient": np.nan_to_num(gradient),
            "measured": 1.0 * np.isfinite(gradient),
        }
        boundary = {
            "x": scaled(data.boundary_points[outer]),
            "normal": data.normals[outer],
            "flux": flux[outer] / conductivity,
        }
        start = time.process_time()
        training = Training(interior, boundary, data.domain.sides / length, options, context.seed)
        self.compile_seconds = time.process_time() - start

        def field(points: np.ndarray) -> np.ndarray:
            return conductivity * training.tensor(scaled(points))

        for done in range(0, options.iterations, options.report_every):
            loss = training.advance()
            if not np.isfinite(loss):  # the line search has nothing left to find
                break
            context.report(done + options.report_every, loss, field)
        details = {"compile_seconds": self.compile_seconds}
        return Reconstruction(field, f"took {done + options.report_every} steps", details=details)
