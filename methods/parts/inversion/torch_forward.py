"""The finite element model as a differentiable torch function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ....problems.support.errors import InputError
from ....problems.survey.observations import Observations
from ....problems.survey.record import FEATURES
from ....problems.tensors import Array
from ..forward.interface import Linearisation
from ..forward.mesh.forward import Forward
from ..maps.choice import map_for
from ..smoothing.density import DENSE
from ..smoothing.noise import local_noise
from .homogeneous import typical_size
from .noise import NoiseModel

OF_THE_TENSOR = ("isotropic", "diagonal", "uniform", "scaled", "fibres", "zones", "materials")
"""These features restrict the tensor, so only its network can take them into account."""
NOT_MODELLED = ("baseline", "inclusions", "magnetic-field")
ASSUMED_NOISE = 1e-2
LEAST_NOISE = 1e-3
"""Shares of the readings' spread: where they are too few to show their noise, and at the least."""


class _Predict(torch.autograd.Function):
    """One solve for the data. It also returns their linearisation, which `backward` needs."""

    @staticmethod
    def forward(tensors: Tensor, nuisance: Tensor, model: Forward) -> tuple[Tensor, Linearisation]:
        at = model.linearise(_array(tensors), _array(nuisance))
        return tensors.new_tensor(at.value), at

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.at = output[1]

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor, Tensor, None]:  # pyright: ignore
        slopes: Any = _Adjoint.apply(adjoints[0], ctx.at, *ctx.saved_tensors)
        return *slopes, None


class _Adjoint(torch.autograd.Function):
    """One adjoint solve. Under `torch.func`, only a ``forward`` gets tensors that NumPy can read.

    It takes the tensors too, so that a second derivative in them is refused and not taken as zero.
    """

    @staticmethod
    def forward(weights: Tensor, at: Linearisation, tensors: Tensor) -> tuple[Tensor, Tensor]:
        by_tensors, by_nuisance = at.vjp(_array(weights))
        return tensors.new_tensor(by_tensors), tensors.new_tensor(by_nuisance)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> None:  # pyright: ignore
        raise NotImplementedError("TorchForward has first derivatives only")

    @staticmethod
    def vmap(info: Any, in_dims: Any, weights: Tensor, *rest: Any) -> Any:  # pyright: ignore
        """For ``jacrev``: one solve for each row of weights."""
        rows: Any = [_Adjoint.apply(row, *rest) for row in weights.unbind(in_dims[0])]
        return tuple(torch.stack(slopes) for slopes in zip(*rows)), (0, 0)


def _array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()


class TorchForward(nn.Module):
    """Predicts the data from tensors ``(points, dim, dim)`` at its `points`, differentiably.

    The misfit is the square of ``(forward(tensors) - forward.observed) / forward.deviation``.
    The constant in a floating potential is fitted within each call. Any other unknowns, such as
    the values on an unknown boundary, are this module's ``parameters()``: train them too. Their
    priors follow the readings among the data.
    """

    features = tuple(name for name in FEATURES if name not in (*OF_THE_TENSOR, *NOT_MODELLED))
    """What it takes into account, for a method to declare."""
    points: Tensor
    """``(points, dim)``"""
    observed: Tensor
    """``(data,)``"""
    deviation: Tensor
    """``(data,)``: as stated, or estimated from dense readings, or else 1% of their spread."""

    def __init__(self, data: Observations, vertices: float | None = None) -> None:
        """``vertices``: about how many the mesh has."""
        super().__init__()
        for name in data.features & {*NOT_MODELLED}:
            raise InputError(f"TorchForward cannot take {FEATURES[name]} into account")
        self._model = model = Forward(data, vertices)
        noise_model = NoiseModel(model)
        self.conductivity = float(np.exp(typical_size(model, map_for(data), noise_model)))
        """The multiple of the identity that fits best. It gives a network its unit."""
        deviation = _deviations(model, noise_model.spreads)
        unknowns = model.nuisance
        offsets = [part.place.start for part in unknowns.parts.values() if part.is_offset]
        self._trained = np.delete(np.arange(unknowns.size), offsets)
        self._has_prior = np.flatnonzero(~unknowns.is_free[self._trained])
        self.nuisance = nn.Parameter(torch.zeros(len(self._trained), dtype=torch.float64))
        shifted = 1.0 * (unknowns.offsets[:, offsets].toarray() != 0)
        precisions = shifted / deviation[:, None] ** 2
        priors = len(self._has_prior)
        arrays = {
            "points": model.points,
            "observed": np.append(model.data.value, np.zeros(priors)),
            "deviation": np.append(deviation, np.ones(priors)),
            "_shifted": shifted,
            "_means": precisions / precisions.sum(axis=0),
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    def forward(self, tensors: Tensor) -> Tensor:
        """``(data,)``. Only the symmetric part of each tensor counts."""
        count, dim = self.points.shape
        if tensors.shape != (count, dim, dim):
            shapes = f"{(count, dim, dim)}, one for each of its points, not {tuple(tensors.shape)}"
            raise InputError(f"TorchForward takes tensors of the shape {shapes}")
        tensors = tensors.to(self.observed.device)  # first, as theirs may lack double precision
        tensors = (tensors + tensors.mT).to(self.observed) / 2
        if not tensors.isfinite().all() or torch.linalg.cholesky_ex(tensors).info.any():
            raise InputError("TorchForward takes only finite, positive definite tensors")
        nuisance = self.nuisance.new_zeros(self._model.nuisance.size)
        nuisance[self._trained] = self.nuisance
        solved: Any = _Predict.apply(tensors, nuisance, self._model)
        predicted = solved[0]
        offsets = (self.observed[: len(predicted)] - predicted) @ self.get_buffer("_means")
        predicted = predicted + self.get_buffer("_shifted") @ offsets
        return torch.cat([predicted, self.nuisance[self._has_prior]])


def _deviations(model: Forward, spreads: Array) -> Array:
    readings = model.readings
    estimated = ASSUMED_NOISE * spreads
    series = readings.excitation * len(readings.receivers) + readings.component
    for label in np.unique(series):
        rows = np.flatnonzero((series == label) & ~readings.is_difference)
        if len(rows) >= DENSE[model.mesh.dim]:
            noise = local_noise(readings.points[rows], readings.value[rows])
            estimated[rows] = np.maximum(noise, LEAST_NOISE * spreads[rows])
    stated = model.data.deviation
    return np.where(stated > 0, stated, estimated)
