"""Tanks with electrodes on their wall: the Kuopio Tomography Challenge 2023, and simulated ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..files.experiment.benchmark import experiment_problem
from ..files.experiment.loading import experiment_of
from ..files.experiment.schema import ExperimentFile
from ..files.tables.arrays import named_arrays
from ..geometry.box import Box
from ..geometry.shapes import circle
from ..simulation.experiment_problem import ExperimentProblem
from ..simulation.problem import Problem
from ..support.errors import InputError
from ..support.text import validated
from ..survey.observations import Task
from ..survey.readings import POTENTIAL, Readings
from ..survey.record import Experiment
from ..tensors import Array, TensorField
from .fields import generator_for, in_plane

RADIUS = 0.115
ELECTRODES = 32
PIXELS = 256
WINDOW = 80
CUT = 160
CONSTANTS = (1e-4, 9e-4)
"""The challenge's Gaussian window in pixels, where it is cut, and the constants of its SSIM."""
WATER = 0.8
NOMINAL_CONTRAST = 10.0
"""The challenge gives classes and no conductivities. Pictures and L2 errors use these for them."""


def similarity(truth: Array, found: Array) -> float:
    """The challenge's score of two pictures of -1, 0 and 1: the mean SSIM of either inclusion."""
    offsets = np.subtract.outer(*[np.arange(len(truth))] * 2)
    window = np.exp(-(offsets**2) / (2 * WINDOW**2)) * (np.abs(offsets) <= CUT)
    window /= window.sum(axis=1, keepdims=True)
    scores = []
    for x, y in ((truth == kind, found == kind) for kind in (-1, 1)):
        mx, my, both = (window @ picture @ window.T for picture in (x, y, x & y))
        spread = mx - mx**2 + my - my**2
        top = (2 * mx * my + CONSTANTS[0]) * (2 * (both - mx * my) + CONSTANTS[1])
        scores.append(np.mean(top / ((mx**2 + my**2 + CONSTANTS[0]) * (spread + CONSTANTS[1]))))
    return float(np.mean(scores))


def pixel_centres() -> Array:
    """``(pixels, 2)``, top row first."""
    axis = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
    return np.stack(np.meshgrid(axis, -axis), axis=-1).reshape(-1, 2)


def _segmented(tensor: TensorField, material: Callable[[Array], Array] | None) -> Array:
    """By the method's own materials, or else at half the extremes of its logarithm."""
    points = pixel_centres()
    picture = np.zeros(PIXELS**2)
    inside = np.linalg.norm(points, axis=1) < RADIUS
    if material:
        picture[inside] = material(points[inside])
    else:
        sizes = np.log(np.abs(np.linalg.det(tensor(points[inside]))).clip(1e-300))
        sizes -= np.median(sizes)
        least = 0.1 * np.abs(sizes).max() + 1e-9
        picture[inside] = 1.0 * (sizes > max(sizes.max() / 2, least)) - (
            sizes < min(sizes.min() / 2, -least)
        )
    return picture.reshape(PIXELS, PIXELS)


@dataclass(frozen=True, kw_only=True)
class Tank(ExperimentProblem):
    classes: Callable[[Array], Array]
    """The truth: -1 where it conducts worse than the water, and 1 where better."""

    def segment_scores(self, tensor: TensorField, material: Any) -> dict[str, float]:
        truth = self.classes(pixel_centres()).reshape(PIXELS, PIXELS)
        return {"ktc_score": similarity(truth, _segmented(tensor, material))}


def _keys(description: str, electrodes: int) -> dict[str, Any]:
    return {
        "description": description,
        "inclusions": True,
        "domain": {"centre": [0, 0], "radius": RADIUS},
        "electrodes": {"width": 2 * RADIUS * np.sin(np.pi / electrodes / 4) * 2, "first": 90},
    }


def _files(folder: Path, target: int, level: int) -> tuple[Path, Path]:
    """The readings and the truth, in the layout of the training or of the evaluation."""
    for data, truth in (
        (f"data{target}.mat", f"true{target}.mat"),
        (f"TrainingData/data{target}.mat", f"GroundTruths/true{target}.mat"),
        *(
            (
                f"{top}evaluation_datasets/level{level}/data{target}.mat",
                f"{top}GroundTruths/level_{level}/{target}_true.mat",
            )
            for top in ("", "evaluation/")
        ),
    ):
        if (folder / data).is_file() and (folder / truth).is_file():
            return folder / data, folder / truth
    raise InputError(
        f"ktc2023: {folder} holds no target {target} of level {level}. Name the challenge's folder "
        "of training data, or the one with evaluation_datasets and GroundTruths "
        "(doi:10.5281/zenodo.10986692), as in ktc2023:folder=PATH"
    )


def _cut_down(whole: Experiment, level: int) -> Experiment:
    """Without all that uses the first ``2 (level - 1)`` electrodes."""
    readings = whole.readings
    dropped = 2 * (level - 1)
    gone = set(map(tuple, readings.sensors[:dropped].tolist()))
    usable = np.array([gone.isdisjoint(w.at for w in e.wells) for e in whole.setup.excitations])
    kept = usable[readings.excitation] & (
        np.minimum(readings.sensor, readings.reference) >= dropped
    )
    used, numbers = np.unique(readings.excitation[kept], return_inverse=True)
    setup = replace(whole.setup, excitations=tuple(whole.setup.excitations[k] for k in used))
    return Experiment(setup, replace(readings.take(kept), excitation=numbers))


@dataclass(frozen=True, kw_only=True)
class MeasuredTank(Tank):
    @property
    def simulation_seconds(self) -> float:
        return 0.0

    @property
    def task(self) -> Task:
        return Task(2, "neumann", is_experiment=True) if self.unavailable else self.blank.task

    @property
    def exact_readings(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.planned.readings.value


def ktc2023(
    folder: Path = Path("ktc2023"),
    target: Annotated[int, Field(ge=1)] = 1,
    level: Annotated[int, Field(ge=1, le=7)] = 1,
) -> Problem:
    """Real readings of a tank, from the challenge's own files (CC BY 4.0)."""
    keys = _keys("a real tank of the Kuopio Tomography Challenge 2023, from your copy", ELECTRODES)

    @cache
    def build() -> Experiment:
        data = _files(folder, target, level)[0]
        names = {
            "file": data.name,
            "baseline": "ref.mat",
            "currents": "Inj",
            "pattern": "Mpat",
            "u": "Uel",
        }
        return _cut_down(
            experiment_of(validated(keys | {"readings": names}, ExperimentFile), data.parent), level
        )

    @cache
    def picture() -> Array:
        return np.array([0, -1, 1])[
            named_arrays(_files(folder, target, level)[1], {"": "truth"})[""].astype(int)
        ]

    def classes(points: Array) -> Array:
        column, row = (
            ((points * [1, -1] / RADIUS + 1) * PIXELS / 2).astype(int).clip(0, PIXELS - 1).T
        )
        return picture()[row, column]

    try:
        data, truth = _files(folder, target, level)
        files = (data, data.with_name("ref.mat"), truth)
        lacking = ""
    except InputError as error:
        files = ()
        lacking = str(error)
    return MeasuredTank(
        name="",
        domain=Box((-RADIUS,) * 2, (RADIUS,) * 2),
        tensor=lambda at: (
            WATER * NOMINAL_CONTRAST ** classes(at)[:, None, None].astype(float) * np.eye(2)
        ),
        excitations=None,  # pyright: ignore[reportArgumentType]
        measured="potential",
        description=keys["description"],
        build=build,
        knowledge={"structure": "isotropic", "inclusions": True},
        classes=classes,
        unavailable=lacking,
        files=files,
    )


@dataclass(frozen=True, kw_only=True)
class SimulatedTank(Tank):
    """Methods are not told the contact impedance."""

    @cached_property
    def blank(self) -> Any:
        data = super().blank
        survey: Any = data.survey
        metal = replace(survey.setup.electrodes, impedance=None)
        return replace(data, survey=survey.changed(electrodes=metal))


def tank(instance: int = 0, electrodes: Annotated[int, Field(ge=8, le=64)] = 16) -> Problem:
    """Up to three ellipses in water, read between neighbouring electrodes."""
    rng = generator_for(7, instance)
    count = rng.integers(1, 4)
    angles = rng.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(count) / count
    centres = RADIUS * rng.uniform(0.4, 0.55, (count, 1)) * in_plane(angles)
    axes = RADIUS * rng.uniform(0.14, 0.32, (count, 2))
    turns = in_plane(rng.uniform(0, np.pi, count))
    contrasts = rng.uniform(3, 10, count) ** rng.choice([-1.0, 1.0], count)

    def scalar(points: Array) -> Array:
        offsets = points[:, None] - centres
        along_axes = np.stack(
            [(offsets * turns).sum(axis=2), (offsets * turns[:, ::-1] * [-1, 1]).sum(axis=2)],
            axis=2,
        )
        return np.where(np.linalg.norm(along_axes / axes, axis=2) < 1, contrasts, 1).prod(axis=1)

    places = circle((0, 0), RADIUS, electrodes).round(9)
    numbers = np.arange(electrodes)
    keys = _keys("inclusions in a tank with wide electrodes", electrodes)
    keys["electrodes"] = {
        "width": keys["electrodes"]["width"],
        "at": places.tolist(),
        "impedance": rng.uniform(1e-3, 5e-3),
    }
    keys["excitation"] = [
        {
            "wells": [
                {"at": places[e % electrodes].tolist(), "rate": r} for e, r in ((k, 1), (k + 3, -1))
            ]
        }
        for k in numbers[:-1]
    ]
    k = np.repeat(numbers[:-1], electrodes - 1)
    m = np.tile(numbers[:-1], electrodes - 1)
    readings = Readings(places, m, k, np.full(len(m), POTENTIAL), m + 1, 0.0 * m, np.nan * m)
    problem = experiment_problem(
        keys, lambda at: scalar(at)[:, None, None] * np.eye(2), readings, noise_scale="all"
    )
    return SimulatedTank(**vars(problem), classes=lambda at: np.sign(np.log(scalar(at))))


FAMILIES: dict[str, Callable[..., Problem]] = {"tank": tank, "ktc2023": ktc2023}
