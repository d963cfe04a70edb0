"""What a result says of its own error bars, where they cannot be trusted."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from ....problems.survey.observations import Observations
from ....problems.survey.setup import Excitation, Setup, evaluate
from ....problems.survey.stated import StatedSurvey
from ....problems.tensors import Array
from .merging import TOLERANCE, independent_excitations

EDGES = "the field has sharp edges"
FEW_EXCITATIONS = "there are fewer independent excitations than the tensor has entries"
PLACES = 1000
"""Stated formulas are compared at so many points."""


def _terms(setup: Setup, excitation: Excitation, points: Array) -> dict[Hashable, Array]:
    """What drives one excitation, by its kind and place. The potential is linear in these."""
    terms: dict[Hashable, Array] = defaultdict(lambda: np.zeros(1))
    for well in excitation.wells:
        terms["well", well.at, well.radius] += well.rate
    terms["source"] = evaluate(excitation.source, points)
    if excitation.source not in ("0", "0.0") and not terms["source"].any():
        terms["source", excitation.source] += 1  # it lies between the points
    normals = np.random.default_rng(1).normal(size=points.shape)
    levels: dict[Hashable, Array] = {}
    for condition in {c.on: c for c in excitation.conditions}.values():
        is_level = condition.kind in ("potential", "convection", "far")
        key = (condition.on, condition.kind, condition.fitted)
        (levels if is_level else terms)[key] = evaluate(condition.value, points, normals)
    if setup.leakage:
        levels["ambient"] = evaluate(setup.leakage.ambient, points)
    # A constant that is added to all potentials drives nothing.
    zero = np.median(np.nan_to_num([*levels.values()])) if levels else 0.0
    return terms | {key: values - zero for key, values in levels.items()}


def _rank(drives: list[dict[Hashable, Array]]) -> int:
    """Each term has its own unit, so each is scaled to one."""
    blocks = []
    for key in {key: None for terms in drives for key in terms}:
        block = np.stack(np.broadcast_arrays(*(terms.get(key, [0.0]) for terms in drives)), axis=1)
        block = np.nan_to_num(block, posinf=0, neginf=0)  # outside the body, a formula may fail
        block = block[:1] if (block == block[0]).all() else block
        blocks.append(block / (np.linalg.norm(block) or 1))
    matrix = np.concatenate(blocks)
    matrix /= np.linalg.norm(matrix, axis=0).clip(1e-300)
    return int(np.linalg.matrix_rank(matrix, TOLERANCE))


def _stated_rank(setup: Setup) -> int:
    """Drives can only be combined where the same kinds of condition hold on the same places."""
    bounds = setup.body.bounds
    points = bounds.lower + bounds.sides * np.random.default_rng(0).random((PLACES, bounds.dim))
    alike: dict[Hashable, list[dict[Hashable, Array]]] = defaultdict(list)
    unknown = 0
    for excitation in setup.excitations:
        conditions = {c.on: c for c in excitation.conditions}.values()
        walls = {
            (c.on, c.kind, c.transfer) for c in conditions if c.kind not in ("flux", "current")
        }
        if any(condition.kind == "unknown" for condition in conditions):
            unknown += 1
        else:
            alike[frozenset(walls)].append(_terms(setup, excitation, points))
    return unknown + sum(map(_rank, alike.values()))


def independent(data: Observations) -> int:
    """The number of excitations whose drives are no combination of the others'."""
    if isinstance(data.survey, StatedSurvey):
        return max(_stated_rank(data.survey.setup), 1)
    return independent_excitations(data.table)


def caveats(excitations: int, has_edges: bool, fields: int) -> dict[str, str]:
    """The entry ``rough_error_bars`` of a result's details, with the reasons; else nothing."""
    few = excitations < fields
    reasons = [text for text, holds in ((EDGES, has_edges), (FEW_EXCITATIONS, few)) if holds]
    return {"rough_error_bars": ", and ".join(reasons)} if reasons else {}
