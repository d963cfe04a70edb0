"""An experiment as a benchmark problem: its set-up, its sensors, and a true tensor."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from ..geometry.simplices import Mesh
from ..support.errors import InputError
from ..survey.boundary import fitted_mesh, spacing_for
from ..survey.drives import medium_of
from ..survey.observations import Observations, Privilege, Task
from ..survey.readings import POTENTIAL, Readings
from ..survey.record import Experiment
from ..survey.setup import Condition, Setup
from ..survey.stated import StatedSurvey
from ..tensors import Array, TensorField
from . import images
from .problem import Problem, require_draw

VERTICES = {2: 9000, 3: 12_000}
"""Several times as many as any method takes by default."""
FINENESS = 1.7
DRAFT_VERTICES = {2: 500, 3: 1000}
SECONDS = {2: 4.0, 3: 25.0}
WAVE_STEP = 0.9
DEAD_PIXEL = -273.15


def _waves(setup: Setup, readings: Readings) -> list[tuple[float, float]]:
    """The inverse cosine transform of a profile, by the trapezoidal rule in the logarithm."""
    gaps = np.linalg.norm(readings.sensors[:, None] - [w.at for w in setup.wells][:200], axis=2)
    logarithms = np.arange(np.log(2e-4 / gaps.max()), np.log(12 / gaps[gaps > 0].min()), WAVE_STEP)
    return [(wave, WAVE_STEP * wave / np.pi) for wave in np.exp(logarithms)]


def simulate(setup: Setup, mesh: Mesh, tensor: TensorField, readings: Readings) -> Array:
    """``(readings,)``"""
    from .forward import Simulator

    medium = medium_of(setup, mesh)
    simulator = Simulator(medium.mesh, medium)
    waves = _waves(setup, readings) if medium.is_profile else [(0.0, 1.0)]
    solutions = sum(weight * simulator.solve(tensor, medium.drives, wave) for wave, weight in waves)
    if (readings.component != POTENTIAL).any():
        solved = partial(simulator.evaluate, np.asarray(solutions))
        return images.read(setup, tensor, solved, readings)
    at_sensors = simulator.evaluate(np.asarray(solutions), readings.sensors)[0]
    references = at_sensors[readings.reference, readings.excitation] * readings.is_difference
    return at_sensors[readings.sensor, readings.excitation] - references


@dataclass(frozen=True, kw_only=True)
class ExperimentProblem(Problem):
    """Its `excitations` are None: the experiment's set-up holds them."""

    build: Callable[[], Experiment]
    """Gives the set-up and its readings without their values. It is called on first use."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Those of its experiment file, for `export`."""
    folder: Path = Path()
    knowledge: Mapping[str, Any] = field(default_factory=dict)
    """The fields of `Observations` that say what is known of the tensor."""
    further_knowledge: Callable[[], Mapping[str, Any]] = dict
    """More of them, which are too slow to make before they are needed."""
    recorded: Array | None = None
    """The exact readings, where others have simulated them."""
    noise_scale: Literal["excitation", "all", "reading", "peak", "absolute", "series"] | float = (
        "excitation"
    )
    """What the noise level is relative to: the largest swing of each excitation or of all of them,
    each reading, the largest reading, one, the root mean square of each image, or the number."""
    withheld_boundary: bool = False
    """Whether methods are told "unknown" in place of the prescribed potentials."""
    dead_share: float = 0.0
    """This share of the sensors reads `DEAD_PIXEL` in every excitation."""
    vertices: int | None = None
    is_draft: bool = False

    @property
    def simulation_seconds(self) -> float:
        dim = self.domain.dim
        return SECONDS[dim] * (self.recorded is None) * max((self.vertices or 0) / VERTICES[dim], 1)

    def draft(self) -> Self:
        return replace(self, vertices=DRAFT_VERTICES[self.domain.dim], is_draft=True)

    @cached_property
    def planned(self) -> Experiment:
        return self.build()

    @cached_property
    def blank(self) -> Observations:
        """What methods are told, with zeros for the readings."""
        experiment = self.planned

        def told(condition: Condition) -> Condition:
            hidden = self.withheld_boundary and condition.kind == "potential"
            return replace(condition, kind="unknown", value="0") if hidden else condition

        excitations = tuple(
            replace(e, conditions=tuple(map(told, e.conditions)))
            for e in experiment.setup.excitations
        )
        setup = replace(experiment.setup, excitations=excitations)
        survey = StatedSurvey(setup, experiment.readings, self._mesh if self.is_draft else None)
        knowledge = {**self.knowledge, **self.further_knowledge()}
        return Observations(survey=survey, measurements=experiment.readings, **knowledge)

    @cached_property
    def _mesh(self) -> Mesh:
        setup = self.planned.setup
        sensors = self.planned.readings.sensors
        spacing = spacing_for(setup.body, self.vertices or VERTICES[setup.body.dim])
        return fitted_mesh(setup, spacing, sensors, 1.0 if self.is_draft else FINENESS)

    @property
    def task(self) -> Task:
        return self.blank.task

    def cannot_give(self, privileges: Collection[Privilege]) -> str | None:
        if {"prior", "noise-level"}.isdisjoint(privileges):
            return None
        return "it needs a Gaussian prior or the true noise level, and experiments give neither"

    def inside(self, points: Array) -> Array:
        return self.planned.setup.body.holds(points)

    @cached_property
    def exact_readings(self) -> Array:
        from .cache import cached

        if self.unavailable:
            raise InputError(f"{self.name}: {self.unavailable}")
        if self.recorded is not None:
            return self.recorded
        solve = partial(
            simulate, self.planned.setup, self._mesh, self.tensor, self.planned.readings
        )
        if self.is_draft:
            return solve()
        return cached("readings", self._mesh, self.tensor, self.planned.fingerprint(), solve)

    def _noise_sizes(self) -> Array:
        exact = self.exact_readings
        readings = self.planned.readings
        plain = {"reading": np.abs(exact), "peak": np.abs(exact).max(), "absolute": 1.0}
        if self.noise_scale == "series":
            series = readings.series
            return np.sqrt(np.bincount(series, exact**2) / np.bincount(series))[series]
        if not isinstance(scale := plain.get(str(self.noise_scale), self.noise_scale), str):
            return np.broadcast_to(scale, len(exact))
        means = readings.mean_by_excitation(exact)
        swings = np.zeros(len(means))
        np.maximum.at(
            swings,
            readings.excitation,
            np.abs(exact - means[readings.excitation] * readings.is_absolute_potential),
        )
        return (
            swings[readings.excitation]
            if self.noise_scale == "excitation"
            else np.full(len(exact), swings.max())
        )

    def sample(
        self, noise: float = 0.0, seed: int = 0, privileges: Collection[Privilege] = ()
    ) -> Observations:
        """The sensors belong to the problem; the seed draws the noise and the dead pixels."""
        require_draw(noise, seed)
        if reason := self.cannot_give(privileges):
            raise InputError(reason)
        readings = self.planned.readings
        rng = np.random.default_rng([seed, 2])
        values = self.exact_readings + noise * self._noise_sizes() * rng.standard_normal(
            len(readings)
        )
        dead = rng.random(len(readings.sensors)) < self.dead_share
        readings = replace(readings, value=np.where(dead[readings.sensor], DEAD_PIXEL, values))
        data = replace(self.blank, measurements=readings)
        if "boundary-tensor" in privileges:
            data = replace(data, boundary_tensor=self.tensor(data.boundary_points))
        return data
