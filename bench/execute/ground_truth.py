"""Holding a tensor field against the truth: its scores, and its values on a grid."""

import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...methods.interface import Reconstruction
from ...methods.pipeline.checks.result import InvalidResult, checked
from ...problems.geometry.box import Box
from ...problems.geometry.shapes import Ball
from ...problems.scoring import Scorer
from ...problems.simulation.experiment_problem import ExperimentProblem
from ...problems.simulation.problem import Problem
from ...problems.survey.record import Experiment
from ...problems.tensors import Array, TensorField, pack
from ..store.provenance import signature
from ..store.soundness import LARGEST

PLANE_POINTS = 65
VOLUME_POINTS = 13
MOST_MARKS = 1000
"""More sensors than this would hide the field, and are not stored."""


def _marks(experiment: Experiment) -> dict[str, Array]:
    setup = experiment.setup
    sensors = experiment.readings.sensors
    places = {
        "sensors": sensors[: len(sensors) * (len(sensors) <= MOST_MARKS)],
        "wells": sorted({well.at for well in setup.wells}),
        "electrodes": sorted({c.on.centre for c in setup.conditions if isinstance(c.on, Ball)}),
    }
    return {name: np.array(points, dtype=float) for name, points in places.items() if len(points)}


def bounded(field: TensorField, points: Array, what: str, size: float) -> Array:
    """`checked`, and refused too if it has diverged from a truth of this size."""
    values = np.asarray(field(points.copy()))
    if np.iscomplexobj(values) and np.imag(values).any():
        raise InvalidResult(f"finite values: the {what} is complex")
    values = checked(lambda _: np.real(values), points, what)
    if (largest := np.abs(values).max()) > LARGEST * size:
        raise InvalidResult(f"finite values: the {what} has diverged, and reaches {largest:.2g}")
    return values


@dataclass(frozen=True)
class GroundTruth:
    problem: Problem

    @cached_property
    def fine(self) -> Scorer:
        return Scorer.of(self.problem)

    @cached_property
    def coarse(self) -> Scorer:
        return Scorer.of(self.problem, coarse=True)

    @cached_property
    def grids(self) -> dict[str, tuple[Array, tuple[int, ...], Array]]:
        """By prefix: points, shape and truth. In 3D the plane is the slice at mid-height."""
        domain = self.problem.domain
        plane = Box(domain.lower[:2], domain.upper[:2]).grid(PLANE_POINTS)
        grids: dict[str, tuple[Array, tuple[int, ...]]] = {"": (plane, (PLANE_POINTS,) * 2)}
        if domain.dim == 3:
            grids[""] = (np.insert(plane, 2, domain.centre[2], axis=1), (PLANE_POINTS,) * 2)
            grids["volume_"] = (domain.grid(VOLUME_POINTS), (VOLUME_POINTS,) * 3)
        return {name: (at, shape, self.problem.tensor(at)) for name, (at, shape) in grids.items()}

    def signature(self, noise: float, seed: int) -> tuple[float, ...]:
        return signature(self.problem.sample(noise, seed), self.coarse.truth)

    def scores(self, result: Reconstruction) -> dict[str, float]:
        """Without those that do not apply. It raises `InvalidResult` if there can be none."""
        points = self.fine.points
        size = np.abs(self.fine.truth).max()
        tensors = bounded(result.tensor, points, "tensor", size)
        std = (
            None if result.std is None else bounded(result.std, points, "standard deviation", size)
        )
        scores = self.fine.scores(tensors, std)
        scores |= self.problem.own_scores(result.tensor) if self.problem.own_scores else {}
        scores |= self.problem.segment_scores(result.tensor, result.material)
        for name, value in scores.items():
            if np.isinf(value) or (name == "error" and np.isnan(value)):
                raise InvalidResult(f"finite values: the score {name} is {value}")
        return {name: value for name, value in scores.items() if not np.isnan(value)}

    def fields(self, result: Reconstruction) -> bytes:
        """The content of ``fields.npz``."""
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **self.field_arrays(result))
        return content.getvalue()

    def field_arrays(self, result: Reconstruction) -> dict[str, Array]:
        """The result on the grids. The truth is ``tensor - error``."""
        domain = self.problem.domain
        hole = self.problem.hole
        arrays: dict[str, Array] = {"domain": np.array([domain.lower, domain.upper])}
        if isinstance(hole, Box):
            arrays["hole"] = np.array([hole.lower, hole.upper])
        elif hole is not None:
            arrays["hole_balls"] = np.array([[*ball.centre, ball.radius] for ball in hole.balls])
        if isinstance(self.problem, ExperimentProblem):
            arrays |= _marks(self.problem.planned)
        for prefix, (points, shape, truth) in self.grids.items():
            tensors = np.asarray(result.tensor(points.copy()))
            fields = {"tensor": tensors, "error": tensors - truth}
            if result.std is not None:
                fields["std"] = np.asarray(result.std(points.copy()))
            for name, values in fields.items():
                values = np.where(self.problem.inside(points)[:, None, None], values, np.nan)
                arrays[prefix + name] = pack(values).reshape(*shape, -1).astype(np.float32)
        return arrays
