"""Errors that a sensor keeps from one excitation to the next: its offset, or its misplacement.

As further unknowns they compete with the field, which would otherwise imitate them with speckle.
The evidence chooses their size, which may be next to nothing.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ....problems.geometry.simplices import kd_tree
from ....problems.survey.readings import POTENTIAL
from ....problems.tensors import Array
from ..forward.mesh.forward import Forward
from ..inversion.noise import NoiseModel
from .redundancy import currents_of

MOST_SENSORS = 400
FIRST_SHARE = 2.5e-3
"""They start with this share of the signal, or of the distance between electrodes."""


def _offsets(forward: Forward) -> Any:
    readings = forward.readings
    rows = np.flatnonzero(readings.is_absolute_potential)
    place = np.unique(readings.points[rows], axis=0, return_inverse=True)[1].ravel()
    shape = (len(forward.data), place.max(initial=-1) + 1)
    columns = sparse.csr_array((np.ones(len(rows)), (rows, place)), shape)
    return columns[:, columns.sum(axis=0) > 1]


def _shifts(forward: Forward, currents: Array) -> Any:
    """Moving an electrode changes what it reads, and by reciprocity what its current drives."""
    readings = forward.readings
    space = forward.space
    dim = forward.mesh.dim
    places = readings.sensors
    count = len(readings.sensors)
    sources = space.probe(places, np.full(count, POTENTIAL)).T.toarray()
    derivatives = space.probe(np.repeat(places, dim, axis=0), np.tile(np.arange(dim), count))
    poles = sum(
        w * (derivatives @ o.solve(sources))
        for w, o in zip(forward.wave_weights, forward.operators)
    )
    poles = np.reshape(poles, (count, dim, count)) * (1 - np.eye(count))[:, None]
    poles *= kd_tree(places).query(places, k=[2])[0][:, :, None]  # in shares of the spacing
    read = np.zeros((len(readings), count + 1))
    for ends, sign in ((readings.sensor, 1), (readings.reference, -1)):
        read[np.arange(len(readings)), ends] += sign
    pairs = (
        read[:, :count],
        currents[readings.excitation] / forward.observations.survey.body.thickness,
    )
    blocks = [
        sparse.csr_array(
            pairs[0] * (pairs[1] @ along_axis.T) + pairs[1] * (pairs[0] @ along_axis.T)
        )
        for along_axis in poles.swapaxes(0, 1)
    ]
    return sparse.vstack(
        [sparse.hstack(blocks), sparse.csr_array((len(forward.data) - len(readings), dim * count))]
    )


def fixed_errors(forward: Forward, noise_model: NoiseModel) -> Any:
    """Sparse ``(data, parameters)``. ``forward`` must last have predicted."""
    readings = forward.readings
    data = forward.observations
    if len(readings.sensors_in_use) > MOST_SENSORS or noise_model.deviation:
        return sparse.csr_array((len(forward.data), 0))
    currents = currents_of(data)
    if (
        currents is not None
        and not len(forward.space.terminals)
        and not readings.is_absolute_potential.any()
    ):
        return FIRST_SHARE * _shifts(forward, currents)
    return FIRST_SHARE * np.median(noise_model.spreads) * _offsets(forward)
