"""From the potentials on the nodes, and the tensor at sensors, to what the receivers read."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .....problems.geometry.box import product_grid
from .....problems.survey.readings import POTENTIAL, Readings
from .....problems.survey.receivers import Fields, Receiver
from .....problems.tensors import Array
from .elements import Space


class Term(NamedTuple):
    """What one receiver adds to some data, from one place for each."""

    receiver: Receiver
    rows: Array
    places: Array
    """Their numbers among all the places that are sampled."""
    weight: float


def _terms(data: Readings) -> tuple[list[Term], Array]:
    """One for each point of a reading's footprint or voxel, and the places ``(places, dim)``."""
    dim = data.sensors.shape[1]
    is_mean = np.zeros(len(data), bool) if data.is_mean is None else data.is_mean
    centre = np.zeros((1, dim))
    gauss_points = product_grid([np.array([-1, 1]) / 12**0.5] * dim)
    in_voxel = centre if data.voxel is None else gauss_points @ data.voxel.T
    ends = [
        (~is_mean, data.sensor, centre, 1.0),
        (data.is_difference, data.reference, centre, -1.0),
        (is_mean, data.sensor, in_voxel, 1 / len(in_voxel)),
    ]
    terms = []
    copies: dict[tuple[float, ...], int] = {}
    for chosen, sensors, shifts, factor in ends:
        for shift, component in product(shifts, np.unique(data.component[chosen])):
            receiver = data.receivers[component - POTENTIAL]
            rows = np.flatnonzero(chosen & (data.component == component))
            for offset, weight in zip(*receiver.footprint(dim)):
                copy = copies.setdefault(tuple(shift + offset), len(copies))
                places = sensors[rows] + copy * len(data.sensors)
                terms.append(Term(receiver, rows, places, factor * weight))
    return terms, np.concatenate([data.sensors + offset for offset in copies])


class Sampler:
    """A probe is the potential or a derivative at one place. All excitations share the probes."""

    def __init__(self, space: Space, data: Readings) -> None:
        self._data = data
        self._dim = space.dim
        self._terms, places = _terms(data)
        used = {field: np.zeros(len(places), bool) for field in Fields._fields}
        for receiver, _, sensors, _ in self._terms:
            for field in receiver.uses:
                used[field][sensors] = True
        self._place = {field: np.cumsum(there) - 1 for field, there in used.items()}
        of_potential, of_gradient, self.tensor_points = (places[there] for there in used.values())
        self._place["gradient"] = len(of_potential) + space.dim * self._place["gradient"]
        self.probes = space.probe(
            np.concatenate([of_potential, np.repeat(of_gradient, space.dim, axis=0)]),
            np.append(
                np.full(len(of_potential), POTENTIAL),
                np.tile(np.arange(space.dim), len(of_gradient)),
            ),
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
        for receiver, rows, sensors, weight in self._terms:
            k = self._data.excitation[rows]
            found = {}
            for field in receiver.uses:
                places = self._places(field, sensors)
                found[field] = (
                    tensors.ravel()[places] if field == "tensor" else probed[k, places.T].T
                )
            yield receiver, rows, sensors, weight, Fields(**found)

    def read(self, probed: Array, tensors: Array) -> Array:
        """``(data,)`` from ``(excitations, probes)`` and the tensors at `tensor_points`."""
        values = np.zeros(len(self._data))
        for receiver, rows, _, weight, fields in self._fields(probed, tensors):
            values[rows] += weight * receiver.value(fields)
        return values

    def jacobian(self, probed: Array, tensors: Array) -> tuple[Any, Any]:
        """The sparse derivatives of `read`: in its excitation's probes, and in the tensors."""
        none = (np.zeros(0), np.zeros(0, int), np.zeros(0, int))
        by_probe = [none]
        by_tensor = [none]
        for receiver, rows, sensors, weight, fields in self._fields(probed, tensors):
            derivatives = receiver.slopes(fields)
            for field in receiver.uses:
                where = (slope := getattr(derivatives, field)).nonzero()
                entries = weight * slope[where], rows[where[0]], self._places(field, sensors)[where]
                (by_tensor if field == "tensor" else by_probe).append(entries)

        def matrix(parts: list[Any], width: int) -> Any:
            values, *places = map(np.concatenate, zip(*parts))
            return sparse.csr_array((values, places), (len(self._data), width))

        return matrix(by_probe, self.probes.shape[0]), matrix(by_tensor, tensors.size)
