"""Where, and for which entries, the data determine nothing."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ....problems.geometry.interpolation import near
from ....problems.survey.observations import Observations
from ....problems.tensors import Array, entry_names, pack
from ...interface import Reconstruction
from ...parts.inversion.estimate import WIDE
from ...parts.inversion.outcome import FittedReconstruction
from ...parts.maps.choice import maps_by_region
from ...parts.smoothing.caveats import independent
from ...parts.smoothing.copies import originals_of
from ...parts.smoothing.units import Pilot
from .findings import Findings, listed, percent

Unseen = Callable[[Array], Array]
"""Maps points to ``(points, dim, dim)``: True where the data say nothing of an entry."""
WEAK_DIRECTION = 0.08
"""No excitation probes a direction along which all gradients are below this share of the rest."""
WORTH_A_NOTE = 0.02
WORTH_A_WARNING = 0.5
"""Shares of the body in which an entry is unseen. Lower ones would speak up for nearly every
survey."""


def unseen_entries(data: Observations, result: Reconstruction) -> Unseen:
    """From the posterior of a fit if there is one, and else from the gradients and the gaps."""
    if isinstance(result, FittedReconstruction):
        return result.estimate.unseen
    if not data.measurements.is_usual.all():
        return lambda points: np.tile(
            ~near(data.measurements.sensors, points)[:, None, None], (data.dim,) * 2
        )
    pilot = Pilot.fit(data.table)
    directions = pilot.gradient / pilot.size[:, None]
    strengths, axes = np.linalg.eigh(np.einsum("pka,pkb->pab", directions, directions))
    weak = (strengths < WEAK_DIRECTION**2 * strengths[:, -1:]) & (data.structure != "isotropic")
    blind = np.abs((axes * weak[:, None, :]) @ axes.swapaxes(1, 2)) > 0.3
    sampled = KDTree(data.points[pilot.rows])
    read = data.points[
        np.isfinite(data.potential).any(axis=1) | np.isfinite(data.gradient).any(axis=(1, 2))
    ]

    def unseen(points: Array) -> Array:
        found = blind[sampled.query(points)[1]]
        if result.std is None:
            return found | ~near(read, points)[:, None, None]
        sizes = np.sqrt(np.abs(np.diagonal(result.tensor(points), axis1=1, axis2=2)))
        return found | (result.std(points) > WIDE * sizes[:, :, None] * sizes[:, None, :])

    return unseen


def body_points(data: Observations) -> Array:
    points = data.domain.quadrature(40 if data.dim == 2 else 12, 1)[0]
    inside = data.survey.body.holds(points)
    return points[inside] if inside.any() else data.points


def _whereabouts(data: Observations, points: Array) -> str:
    corners = np.quantile(points, [0.05, 0.95], axis=0)
    narrow = np.diff(corners, axis=0)[0] < 0.7 * data.domain.sides
    if narrow.any():
        digits = 3 + max(int(np.log10(np.abs(corners).max() / data.domain.sides.min())), 0)
        spans = [
            f"{a} from {low:.{digits}g} to {high:.{digits}g}"
            for a, low, high in zip("xyz", *corners)
        ]
        return ", mostly at " + listed(span for span, shown in zip(spans, narrow) if shown)
    outer = np.abs(data.domain.to_reference(points)).max(axis=1) > 0.7
    return ", mostly near its rim" if outer.mean() > 0.75 else ""


def report_unseen(data: Observations, unseen: Unseen, findings: Findings) -> None:
    points = body_points(data)
    flags = pack(unseen(points))
    names = entry_names(data.dim)
    if all(zone.structure in ("isotropic", "scaled") for zone in data.regions):
        flags = flags[:, :1]
        names = ["the conductivity"]
    shares = flags.mean(axis=0)
    for chosen, tell in (
        (shares > WORTH_A_WARNING, lambda text: findings.warn(f"the {text}")),
        (
            (shares > WORTH_A_NOTE) & (shares <= WORTH_A_WARNING),
            lambda text: findings.note(f"The {text}"),
        ),
    ):
        if chosen.any():
            where = flags[:, chosen].any(axis=1)
            tell(
                f"data do not determine {listed(np.array(names)[chosen])} in "
                f"{percent(where.mean())} of the body{_whereabouts(data, points[where])}. The "
                "values there follow the prior, and the figure hatches them."
            )


def untested_setup(data: Observations) -> str | None:
    """A note, if the tensor has a free field for each excitation, and so would fit any readings."""
    if data.materials or data.inclusions or not data.measurements.is_usual.all():
        return None
    originals = originals_of(data)
    count = independent(originals.data if originals else data)
    fields = int(maps_by_region(data)[0].varies.sum())
    if count > fields:
        return None
    excitations = "1 independent excitation" if count == 1 else f"{count} independent excitations"
    return (
        f"The fit does not test the set-up: with {excitations}, a free field "
        "would fit almost any readings. It would absorb a misplaced source or a wrong boundary "
        f"condition, and the error bars leave that out. To test the set-up, measure {fields + 1} "
        "or more independent excitations, or state that the body is uniform, or its materials."
    )
