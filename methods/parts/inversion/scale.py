"""The scale of the tensor, where the readings go with different powers of it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....problems.support.errors import InputError
from ....problems.survey.readings import Readings
from ....problems.tensors import Array
from .noise import spreads_of

NO_SCALE = (
    "nothing fixes the scale of the tensor: give a source, a well, a flux, a current or known "
    "values"
)
NO_VOLTAGE = "nothing fixes the scale of the tensor: give a [[known]] value, or read a voltage"
LEAST_POWER = 0.01
"""Readings that go with a lower power of the conductivity tell its scale no better than rounding
does."""
MOST_ROUNDS = 8
"""Each costs two solves. One is exact unless convection mixes the powers."""


def size_by_powers(predict: Callable[[float], Array], readings: Readings) -> float:
    """The logarithm of the conductivity at which each series of readings has its measured size.

    A current under a held potential goes as the conductivity, and a voltage under a given current
    as its inverse. Two predictions show each series' power. ``predict`` takes such a logarithm.
    """
    first = np.unique(readings.series, return_index=True)[1]

    def sizes(values: Array) -> Array:
        return np.log(spreads_of(replace(readings, value=values[: len(readings)]))[first])

    size = 0.0
    measured = sizes(readings.value)
    for _ in range(MOST_ROUNDS):
        powers = sizes(predict(size + 1)) - (predicted := sizes(predict(size)))
        if np.abs(powers).max() < LEAST_POWER:
            raise InputError(NO_VOLTAGE if readings.uses("tensor").any() else NO_SCALE)
        step = np.quantile(
            (measured - predicted) / np.where(powers, powers, 1),
            0.5,
            weights=powers**2,
            method="inverted_cdf",
        )
        size += float(np.clip(step, -25, 25))
        if abs(step) < 0.2:
            break
    return size
