"""From the images on a grid to the readings, as sparse matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .....problems.survey.readings import POTENTIAL, Readings
from .....problems.survey.receivers import Receiver
from .....problems.tensors import Array
from .images import Image, image_of
from .stencil import Stencil


@dataclass(frozen=True)
class Channel:
    """The readings of one kind in one excitation."""

    image: Image
    rows: Array
    sampling: Any
    """The sparse map from the image to those readings."""


class Channels:
    """Excitations that read the same sensors share their matrices."""

    def __init__(
        self, data: Readings, stencil: Stencil, filled: Array, volumes: Array, magnet: Any
    ) -> None:
        """``filled`` and ``volumes``: the body's share of each cell, and of each node."""
        self._data = data
        self._stencil = stencil
        self._filled = filled
        self._volumes = volumes
        self._magnet = magnet
        self._samplings: dict[tuple[bytes, ...], Any] = {}

    def of(self, k: int) -> list[Channel]:
        """Those of excitation ``k``."""
        data = self._data
        in_k = np.flatnonzero(data.excitation == k)
        is_mean = np.zeros(len(in_k), bool) if data.is_mean is None else data.is_mean[in_k]
        kinds = 4 * (data.component[in_k] - POTENTIAL) + 2 * data.is_difference[in_k] + is_mean
        channels = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            rows = in_k[kinds == kind]
            receiver = data.receivers[kind // 4]
            image = image_of(receiver, self._stencil, self._filled, self._magnet)
            sampling = self._sampling(receiver, data.sensor[rows], bool(kind & 1), image.is_nodal)
            if kind & 2:
                references = data.reference[rows]
                sampling = sampling - self._sampling(receiver, references, False, image.is_nodal)
            channels.append(Channel(image, rows, sampling))
        return channels

    def _sampling(self, receiver: Receiver, sensors: Array, is_mean: bool, is_nodal: bool) -> Any:
        offsets, weights = receiver.footprint(self._stencil.grid.dim)
        key = (bytes([is_mean, is_nodal]), sensors.tobytes(), offsets.tobytes(), weights.tobytes())
        if key not in self._samplings:
            points = self._data.sensors[sensors]
            first, *others = (
                np.float32(weight)
                * self._at(points + offset, is_mean and not offset.any(), is_nodal)
                for offset, weight in zip(offsets, weights)
            )
            self._samplings[key] = sum(others, first)
        return self._samplings[key]

    def _at(self, points: Array, is_mean: bool, is_nodal: bool) -> Any:
        """A voxel's mean is the interpolant at its centre, if it is one cell or two along."""
        stencil = self._stencil
        grid = stencil.grid
        voxel = self._data.voxel
        if is_mean and voxel is not None and not is_nodal:
            width = round(float(np.linalg.norm(voxel[:, 0]) / grid.spacings[0]))
            first = np.rint(grid.indices(points) - width / 2).astype(np.int32)
            first = np.array(np.ravel_multi_index(first.T, stencil.shape, "clip"), np.int32)
            steps = np.ravel_multi_index(np.indices([width] * grid.dim), stencil.shape)
            columns = (first[:, None] + steps.ravel().astype(np.int32)).ravel()
            weights = np.ones((len(points), steps.size))
        else:
            matrix = grid.interpolation(points, nodal=is_nodal)
            slots = stencil.cells(np.arange(stencil.size, dtype=np.int32)).ravel()
            columns = matrix.indices if is_nodal else slots[matrix.indices]
            weights = matrix.data.reshape(len(points), -1)
        # At the wall, only what lies in the body counts, and nothing is extrapolated.
        shares = self._volumes if is_nodal else self._filled
        is_live = (shares[columns] > 0).reshape(weights.shape)
        weights = np.where(is_live.all(1, keepdims=True), weights, is_live * weights.clip(1e-6))
        weights = (weights / weights.sum(axis=1, keepdims=True).clip(1e-30)).astype("f4")
        starts = np.arange(0, len(columns) + 1, weights.shape[1], dtype=np.int32)
        return sparse.csr_array((weights.ravel(), columns, starts), (len(points), stencil.size))
