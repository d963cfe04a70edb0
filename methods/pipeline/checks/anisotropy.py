"""What the result says of anisotropy, in words."""

import re
from collections.abc import Iterator

import numpy as np

from ....problems.survey.knowledge import zone_numbers
from ....problems.survey.observations import Observations
from ....problems.tensors import Array
from ...parts.inversion.estimate import Estimate
from .findings import listed

_ERRORS = re.compile(
    r" \+- [^ ,]*\d| \(one standard deviation\)| Errors are .*|, to within .* degrees"
)
SUPPORT = 5.0
"""A log evidence this much higher, odds of 150 to 1, counts as support."""
AS_WELL = "An isotropic tensor does as well: the data do not support this anisotropy."


def _angles(vectors: Array) -> Array:
    """Degrees from the x axis towards y, of an axis that has no sense."""
    return (np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0])) + 90) % 180 - 90


def ratios(tensors: Array) -> Array:
    values = np.linalg.eigvalsh(tensors)
    return values[:, -1] / np.maximum(values[:, 0], 1e-300)


def describe_field(tensors: Array) -> str:
    low, middle, high = np.quantile(ratios(tensors), [0.05, 0.5, 0.95])
    return (
        f"The largest principal conductivity is {middle:.3g} times the smallest at the median, "
        f"and between {low:.3g} and {high:.3g} times on nine tenths of the body."
    )


def describe_uniform(tensor: Array, samples: Array, isotropic: bool) -> str:
    """``samples``: ``(draws, dim, dim)`` from the posterior. Errors are one standard deviation."""
    values, vectors = np.linalg.eigh(tensor)
    drawn_values, drawn_vectors = np.linalg.eigh(samples)
    shown = [f"{v:.5g} +- {e:.2g}" for v, e in zip(values[::-1], drawn_values.std(axis=0)[::-1])]
    if isotropic:
        return f"The conductivity is {shown[0]} (one standard deviation)."
    cosines = np.abs(drawn_vectors[:, :, -1] @ vectors[:, -1]).clip(0, 1)
    error = np.sqrt(np.mean(np.degrees(np.arccos(cosines)) ** 2))
    if len(tensor) == 2:
        direction = (
            f"at an angle of {_angles(vectors[:, -1]):.2f} +- {error:.2g} degrees from the x "
            "axis towards y"
        )
    else:
        axis = vectors[:, -1] * np.sign(vectors[np.abs(vectors[:, -1]).argmax(), -1])
        direction = (
            f"along ({', '.join(f'{part:.3f}' for part in axis)}), to within an angle of "
            f"{error:.2g} degrees"
        )
    return (
        f"The principal values are {listed(shown)}. The largest lies {direction}. Errors are one "
        "standard deviation."
    )


def _describe_fibres(tensors: Array, direction: Array) -> str:
    """``tensors``: the result, and then draws from the posterior."""
    along = tensors @ direction @ direction
    across = (np.trace(tensors, axis1=1, axis2=2) - along) / (len(direction) - 1)
    shown = [f"{values[0]:.5g} +- {values[1:].std():.2g}" for values in (along, across)]
    return (
        f"The conductivity is {shown[0]} along the fibres and {shown[1]} across them (one standard "
        "deviation)."
    )


def _describe_diagonal(tensors: Array, is_axisymmetric: bool) -> str:
    """``tensors``: the result, and then draws from the posterior."""
    cartesian = ("along x", "along y", "along z")
    axes = ("radially", "along the axis") if is_axisymmetric else cartesian
    entries = np.diagonal(tensors, axis1=1, axis2=2).T
    shown = [f"{v[0]:.5g} +- {v[1:].std():.2g} {axis}" for v, axis in zip(entries, axes)]
    return f"The conductivity is {listed(shown)} (one standard deviation)."


def of_uniform_regions(data: Observations, estimate: Estimate, has_errors: bool) -> Iterator[str]:
    """The value of each, with its error if that is known."""
    if not any(zone.uniform for zone in data.regions):
        return
    numbers = zone_numbers(data.regions, centroids := estimate.mesh.centroids)
    for number, zone in enumerate(data.regions):
        point = centroids[numbers == number][:1]
        if not (zone.uniform and len(point)) or zone.conductivity:
            continue
        tensors = np.concatenate([estimate.tensor(point), estimate.draws(point[0])])
        is_scalar = zone.structure in ("isotropic", "scaled")
        if zone.structure == "fibres" and data.shape:
            text = _describe_fibres(tensors, data.shape.directions(point)[0])
        elif zone.structure == "diagonal":
            text = _describe_diagonal(tensors, "axisymmetric" in data.features)
        else:
            shown = isotropic_part(tensors) if is_scalar else tensors
            text = describe_uniform(shown[0], shown[1:], is_scalar)
        outside = "Outside the zones: " if data.zones else ""
        place = f"Zone '{zone.name}': " if number else outside
        yield place + (text if has_errors else _ERRORS.sub("", text))
        if has_errors and not is_scalar and isotropy_is_possible(tensors[1:]):
            yield place + AS_WELL


def isotropy_is_possible(samples: Array) -> bool:
    """Whether the posterior of a uniform tensor holds an isotropic one within three deviations."""
    dim = samples.shape[1]
    parts = (
        samples / np.trace(samples, axis1=1, axis2=2)[:, None, None] - np.eye(dim) / dim
    ).reshape(len(samples), -1)
    mean = parts.mean(axis=0)
    return bool(mean @ np.linalg.pinv(np.cov(parts.T), rcond=1e-10) @ mean < 9 + 2 * dim)


def isotropic_part(tensors: Array) -> Array:
    dim = tensors.shape[1]
    return np.abs(np.linalg.det(tensors))[:, None, None] ** (1 / dim) * np.eye(dim)
