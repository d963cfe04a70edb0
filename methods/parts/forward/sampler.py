"""From the potentials on the nodes, and the tensor at sensors, to what the receivers read."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ....problems.geometry.box import product_grid
from ....problems.survey.readings import POTENTIAL, Readings
from ....problems.survey.receivers import Fields, Receiver
from ....problems.tensors import Array
from .elements import Space


class Sampler:
    """A probe is the potential or a derivative at one sensor. All excitations share the probes."""

    def __init__(self, space: Space, data: Readings) -> None:
        self._data = data
        self._dim = space.dim
        count = len(data.sensors)
        means = np.zeros(len(data), bool)
        terms = [(data.is_difference, data.reference, -1.0)]
        places = [data.sensors]
        if data.voxel is not None and data.is_mean is not None:  # by Gauss's rule
            means = data.is_mean
            within = product_grid([np.array([-1, 1]) / 12**0.5] * space.dim)
            for number, offset in enumerate(within @ data.voxel.T, 1):
                terms.append((means, data.sensor + number * count, 1 / len(within)))
                places.append(data.sensors + offset)
        self._groups = [
            (data.receivers[component - POTENTIAL], own, sensor[own], sign)
            for chosen, sensor, sign in ((~means, data.sensor, 1.0), *terms)
            for component in np.unique(data.component[chosen])
            for own in [np.flatnonzero(chosen & (data.component == component))]
        ]
        """Each has a receiver, the data to which it adds, their sensors, and a factor."""
        places = np.concatenate(places)
        used = {field: np.zeros(len(places), bool) for field in Fields._fields}
        for receiver, _, sensors, _ in self._groups:
            for field in receiver.uses:
                used[field][sensors] = True
        self._place = {field: np.cumsum(there) - 1 for field, there in used.items()}
        levels, slopes, self.tensor_points = (places[there] for there in used.values())
        self._place["gradient"] = len(levels) + space.dim * self._place["gradient"]
        self.probes = space.probe(
            np.concatenate([levels, np.repeat(slopes, space.dim, axis=0)]),
            np.append(np.full(len(levels), POTENTIAL), np.tile(np.arange(space.dim), len(slopes))),
        )
        """``(probes, nodes)``"""

    def _places(self, field: str, sensors: Array) -> Array:
        """Those of a field's components among the probes, or among the tensors' entries."""
        dim = self._dim
        place = self._place[field][sensors]
        if field == "tensor":
            return dim**2 * place[:, None, None] + np.arange(dim**2).reshape(dim, dim)
        return place if field == "potential" else place[:, None] + np.arange(dim)

    def _fields(
        self, probed: Array, tensors: Array
    ) -> Iterator[tuple[Receiver, Array, Array, float, Fields]]:
        for receiver, rows, sensors, sign in self._groups:
            k = self._data.excitation[rows]
            found = {}
            for field in receiver.uses:
                places = self._places(field, sensors)
                found[field] = (
                    tensors.ravel()[places] if field == "tensor" else probed[k, places.T].T
                )
            yield receiver, rows, sensors, sign, Fields(**found)

    def read(self, probed: Array, tensors: Array) -> Array:
        """``(data,)`` from ``(excitations, probes)`` and the tensors at `tensor_points`."""
        values = np.zeros(len(self._data))
        for receiver, rows, _, sign, fields in self._fields(probed, tensors):
            values[rows] += sign * receiver.value(fields)
        return values

    def slopes(self, probed: Array, tensors: Array) -> tuple[Any, Any]:
        """The sparse derivatives of `read`: in its excitation's probes, and in the tensors."""
        none = (np.zeros(0), np.zeros(0, int), np.zeros(0, int))
        by_probe = [none]
        by_tensor = [none]
        for receiver, rows, sensors, sign, fields in self._fields(probed, tensors):
            slopes = receiver.slopes(fields)
            for field in receiver.uses:
                where = (slope := getattr(slopes, field)).nonzero()
                entries = sign * slope[where], rows[where[0]], self._places(field, sensors)[where]
                (by_tensor if field == "tensor" else by_probe).append(entries)

        def matrix(parts: list[Any], width: int) -> Any:
            values, *places = map(np.concatenate, zip(*parts))
            return sparse.csr_array((values, places), (len(self._data), width))

        return matrix(by_probe, self.probes.shape[0]), matrix(by_tensor, tensors.size)
