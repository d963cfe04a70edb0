"""A third-party solver as a plugin: pyPCGA, the principal component geostatistical approach.

It is by Jonghyun Lee and Antoine Collet, after Kitanidis and Lee (Water Resour. Res. 50, 2014). It
needs no adjoint, and calls our finite elements as a black box. The solver has the settings of its
own quick start and defaults: 50 components for each field, and Levenberg-Marquardt. It leaves the
prior and the noise to its user. Here they are a Matern field and the misfit of a first pass.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import block_diag, eigh
from scipy.spatial.distance import cdist

from anisobench.methods import Context, Method, Options, Reconstruction
from anisobench.problems import InputError, Observations, Task

NODES = {2: 33, 3: 11}
"""Along each axis of the grid that holds the fields."""
MOST_READINGS = 3000
"""Its direct solver is cubic in their number, so of more readings it gets a random choice."""
DEAD = 10.0
"""A dead sensor lies this many times further from the median than nine tenths of the readings."""
FIRST_AIM = 0.01
"""The first pass takes this share of the starting misfit as the variance of the noise."""
LARGEST_LOG = 8.0
"""A trial step is clipped here, so that the forward model can still be solved."""


class PcgaOptions(Options):
    components: int = 50
    """The principal components of each field."""
    length: float = 0.25
    """The prior's correlation length, over the longest side."""
    size_deviation: float = 1.0
    anisotropy_deviation: float = 0.5
    """The prior deviations of the logarithms."""
    iterations: int = 10
    vertices: int = 500


def principal_components(nodes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenpairs of a Matern covariance of smoothness 3/2, length 1 and variance 1."""
    distances = np.sqrt(3) * cdist(nodes, nodes)
    last = len(nodes) - 1
    return eigh((1 + distances) * np.exp(-distances), subset_by_index=(last - count + 1, last))


def chosen_readings(values: np.ndarray, seed: int) -> np.ndarray:
    """The numbers of those that the solver gets. It has no defence against outliers."""
    distances = np.abs(values - np.median(values))
    is_sound = distances < DEAD * np.quantile(distances, 0.9)
    return np.random.default_rng(seed).permutation(np.flatnonzero(is_sound))[:MOST_READINGS]


class Pcga(Method):
    """pyPCGA, with finite differences along the prior's principal components."""

    name = "pcga"
    Options = PcgaOptions
    settings_tried = 4
    features = (
        *("isotropic", "diagonal", "wells", "electrodes", "metal-electrodes", "convection"),
        *("mixed-boundary", "wall-parts", "differences", "deviations"),
    )
    preload = ("pypcga", "torch")

    def unsupported(self, task: Task) -> str | None:
        return None if task.is_experiment else "it is set up for experiments with sensors"

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        import covmats
        import pypcga
        import torch

        from anisobench.methods.parts import TorchForward, map_for

        options = self.options
        forward = TorchForward(data, options.vertices)
        if any(parameter.numel() for parameter in forward.parameters()):
            raise InputError("pcga is not set up for unknown values on the boundary")
        tensor_map = map_for(data)
        corners = zip(data.domain.lower, data.domain.upper)
        axes = [np.linspace(low, high, NODES[data.dim]) for low, high in corners]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        nodes = grid.reshape(-1, data.dim) / (options.length * data.domain.sides.max())

        def field_of(state: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            values = state.clip(-LARGEST_LOG, LARGEST_LOG).reshape(-1, *grid.shape[:-1])
            between = RegularGridInterpolator(
                axes, np.moveaxis(values, 0, -1), "linear", False, None
            )
            return lambda at: forward.conductivity * tensor_map.tensors(between(at), at)

        kept = chosen_readings(forward.observed.numpy(), context.seed)

        @torch.no_grad()
        def predict(states: np.ndarray, *_: object, **__: object) -> np.ndarray:
            """In units of the noise, with a column for each state."""
            fields = (field_of(state)(forward.points.numpy()) for state in np.atleast_2d(states.T))
            predicted = [forward(torch.tensor(field)) / forward.deviation for field in fields]
            return torch.stack(predicted, dim=1).numpy()[kept]

        observed = (forward.observed / forward.deviation).numpy()[kept]
        reports = iter(range(1, 10**6))

        def report(solver: object, s_hat: np.ndarray, simul_obs: np.ndarray, n_iter: int) -> None:
            misfit = np.mean((simul_obs.ravel() - observed) ** 2)
            context.report(next(reports), misfit, field_of(s_hat))

        values, vectors = principal_components(nodes, options.components)
        spreads = np.where(tensor_map.is_size, options.size_deviation, options.anisotropy_deviation)
        prior = np.outer(spreads**2, values).ravel(), block_diag(*[vectors] * len(spreads))
        means = np.kron(np.eye(len(spreads)), np.full((len(nodes), 1), len(nodes) ** -0.5))
        state = np.full(len(means), 0.01)  # its step sizes are relative to the state
        # Far from the data, steps that aim at the true noise diverge.
        variance = FIRST_AIM * float(np.mean((predict(state).ravel() - observed) ** 2))
        for _ in range(2):
            solver = pypcga.PCGA(
                s_init=state.ravel(),
                obs=observed,
                cov_obs=covmats.CovViaDiagonal(np.full(len(observed), variance)),
                forward_model=predict,
                Q=covmats.CovViaEigenFactorization(prior),
                drift=covmats.DriftMatrix(means),
                callback=report,
                is_lm=True,
                max_it_lm=5,  # its default is the number of cores, which would not repeat
                is_direct_solve=True,  # its iterative solver gave the same errors more slowly
                maxiter=options.iterations,
                random_state=context.seed,
            )
            solver.max_workers = 1  # a run has one core, and `max_workers_lm` cannot say so
            state, predicted, _, _ = solver.run()
            variance = float(np.mean((predicted.ravel() - observed) ** 2))
        return Reconstruction(field_of(state), "took its two passes")
