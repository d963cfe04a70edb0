"""The plain explanations: a uniform tensor under each usual error in a set-up.

A free field absorbs almost any wrong set-up, so a good fit proves little. A cause is named only if
the model with it fits: a uniform tensor as well as the result does, or a field that is far likelier
than without it, and plainer or closer than the result.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ....problems.geometry.body import Body
from ....problems.geometry.simplices import kd_tree
from ....problems.support.errors import InputError
from ....problems.survey.consistency import outside
from ....problems.survey.observations import Observations
from ....problems.survey.setup import Condition, Electrodes, Leakage, evaluate
from ....problems.survey.stated import StatedSurvey
from ....problems.tensors import Array, TensorField
from ...parts.forward.linear_step import LinearStep
from ...parts.forward.mesh.forward import Forward
from ...parts.inversion.gauss_newton import until
from ...parts.inversion.goodness_of_fit import DISCRETISATION_ERROR, known_noise
from ...parts.inversion.homogeneous import HomogeneousFit, everywhere
from ...parts.inversion.inversion import Inversion, has_converged
from ...parts.inversion.noise import Noise, spreads_of
from ...parts.inversion.outcome import Prediction
from ...parts.maps.choice import map_for
from ...parts.priors.smooth import SmoothPrior
from ...parts.stages.redundancy import currents_of, with_readings
from .explanations import Explanation, Standard
from .prediction import MODEL_ERROR

VERTICES = 300
"""Of the mesh on which causes are tried. A finer one tells them apart better, but the checks should
take no more than a third of the solver's time."""
MOST_READINGS = 500
"""Causes are tried on a sample of so many."""
MOST_EXCITATIONS = 12
"""The sample is drawn from so many, or from as many as it takes to fill it."""
EXPLAINING_MISFIT = 1.5
"""A uniform tensor explains the readings if it misses by under this times the result's noise."""
LEFT_OVER = 0.1
"""A trial is a rough fit, and may leave this share of the result's misfit, up to `MODEL_ERROR`."""
MOST_FIELDS = 2
"""Of the causes that bring a uniform tensor clearly closer, so many get a field's fit too."""
FAILED_TRIAL = (InputError, FloatingPointError, RuntimeError, np.linalg.LinAlgError)
"""A cause that cannot be tried explains nothing, and must not cost the user a finished fit."""
LEAST_LOG_EVIDENCE = 8.0
"""What a field must gain by a cause."""
FIELD_STEPS = 7
"""The most Gauss-Newton steps for a field with a cause."""
THOROUGH_STEPS = 20
"""The same for the set-up as stated, so that no cause wins by converging sooner."""
THOROUGH = 3e-3
"""The tolerance of the uniform fit to the set-up as stated, for the same reason."""
TRIAL_WIDTH = 0.45
"""Electrodes are tried at this share of their spacing. The effect goes with the width's square."""


@dataclass(frozen=True)
class Trial:
    data: Observations
    describe: Callable[["Trial", Array], str]
    """From fitted nuisance parameters: names the cause, its value, and the key that states it."""
    column: Array | None = None
    """What one more unknown adds to the readings."""
    like: Forward | None = None
    """Whose mesh serves, with its error."""
    tolerance: float = 0.05
    column_slope: Array | None = None
    """If the column is made of the readings, its derivative in each."""

    @cached_property
    def inversion(self) -> Inversion:
        forward = Forward(self.data, VERTICES, mesh=self.like and self.like.mesh)
        forward.model_error = (self.like or forward).model_error
        inversion = Inversion(forward, map_for(self.data))
        if self.column is not None:
            forward.nuisance.share(
                np.pad(self.column, (0, len(forward.data) - len(self.column)))[:, None]
            )
        return inversion

    @cached_property
    def homogeneous(self) -> HomogeneousFit:
        return self.inversion.fit_homogeneous(self.tolerance)

    def added(self, nuisance: Array) -> Array:
        """What the further unknown adds."""
        unknowns = self.inversion.forward.nuisance
        return unknowns.offsets[:, unknowns.fixed_errors] @ nuisance[unknowns.fixed_errors]

    def _stretch(self, nuisance: Array) -> Array | float:
        """The factor by which taking the column out of the readings changes their noise."""
        if self.column is None or self.column_slope is None:
            return 1.0
        amplitude = (
            self.added(nuisance)[: len(self.column)] @ self.column / (self.column @ self.column)
        )
        return (1 - amplitude * self.column_slope).clip(1e-6)

    def _left(
        self, predicted: Array, nuisance: Array, leverages: Array, noise: Noise
    ) -> Explanation:
        count = len(self.data.measurements)
        stretch = self._stretch(nuisance)
        residuals = (self.data.measurements.value - predicted[:count]) / stretch
        deviations = np.sqrt(noise.variances[:count]) / stretch
        return Explanation(residuals, leverages[:count], deviations, self.describe(self, nuisance))

    @cached_property
    def by_uniform(self) -> Explanation:
        fit = self.homogeneous
        return self._left(fit.predicted, fit.nuisance, fit.leverages, fit.noise)

    def by_field(self, steps: int, enough: float = np.inf) -> tuple[Explanation, float]:
        """That of a smooth field, with the log evidence. The fit ends once that is ``enough``."""
        inversion = self.inversion
        inversion.homogeneous = self.homogeneous
        prior = SmoothPrior(inversion.forward, inversion.map)
        last = until(
            inversion.descend(*inversion.begin(prior), steps),
            lambda state: has_converged(state) or state.posterior.log_evidence >= enough,
        )
        now = last.iterate
        log_jacobian = float(np.sum(np.log(self._stretch(now.constants))))
        left = self._left(now.predicted, now.constants, last.update.leverages, now.noise)
        return left, last.posterior.log_evidence + log_jacobian


def _of_readings(plain: Trial, level: float) -> Iterator[Trial]:
    data = plain.data
    forward = plain.inversion.forward
    readings = data.measurements
    body = data.survey.body

    def trial(text: str, **changes: Array) -> Trial:
        return Trial(
            replace(data, measurements=replace(readings, **changes)), lambda *_: text, like=forward
        )

    def agreement(values: Array, sensors: Array) -> float:
        """With the plain fit's potentials. That costs no solve, and rules out most errors."""
        probe = forward.space.probe(sensors[readings.sensor], readings.component)
        probe -= sparse.diags_array(1.0 * readings.is_difference) @ forward.space.probe(
            sensors[readings.reference], readings.component
        )
        pair = [values, (probe @ potentials)[np.arange(len(readings)), readings.excitation]]
        for number, centred in enumerate(pair):
            centred = (
                centred
                - readings.mean_by_excitation(centred)[readings.excitation]
                * readings.is_absolute_potential
            )
            pair[number] = np.tanh(
                centred
                / (np.sqrt(readings.mean_by_excitation(centred**2)) + 1e-300)[readings.excitation]
            )
        return float(np.mean(pair[0] * pair[1]))

    coordinates = np.tile(plain.homogeneous.coordinates, (len(forward.points), 1))
    tensors = plain.inversion.map.tensors(coordinates, forward.points)
    rows = slice(len(readings))
    gaps = readings.value - forward.predict(tensors, plain.homogeneous.nuisance)[rows]
    potentials = forward.latest.potentials
    flipped = 2 * level * readings.is_absolute_potential - readings.value
    least = agreement(readings.value, readings.sensors) - 0.03
    if agreement(flipped, readings.sensors) > least:
        yield trial(
            "the readings have the opposite sign. A drawdown is a negative change of the head, and "
            "a well that pumps out has a negative rate",
            value=flipped,
        )
    if readings.is_absolute_potential.any() and not forward.nuisance.parts:
        columns = np.column_stack([readings.is_absolute_potential, forward.jvp(tensors)[rows]])
        offset = np.linalg.lstsq(columns / np.abs(columns).max(axis=0).clip(1e-300), gaps)[0][0]

        def with_offset(fitted: Trial, nuisance: Array) -> str:
            found = offset + fitted.added(nuisance)[readings.is_absolute_potential.argmax()]
            return (
                f"the readings have an offset of {found:.4g} from the boundary's potential or "
                "ambient. Give both in the same unit, and from the same zero"
            )

        shifted = trial("", value=readings.value - offset * readings.is_absolute_potential)
        column = 3 * np.ptp(readings.value) * readings.is_absolute_potential
        yield replace(shifted, describe=with_offset, column=column)
    places = readings.sensors
    centre = data.domain.centre
    moves = {
        f"the sensors' {axis} runs the other way": places + 2 * unit * (centre - places)
        for axis, unit in zip("xyz", np.eye(data.dim))
    }
    moves["the sensors' x and y have changed places"] = places[:, [1, 0, 2][: data.dim]]
    for text, moved in moves.items() if currents_of(data) is None else ():
        is_inside = not outside(cast(Body, body), moved[readings.sensors_in_use]).any()
        if (
            is_inside
            and not np.allclose(moved, places)
            and agreement(readings.value, moved) > least
        ):
            yield trial(f"{text}. Check the axes of the readings against [domain]", sensors=moved)


def _kirchhoff(plain: Trial, survey: StatedSurvey, level: float) -> Trial:
    """A conductivity ``a (1 + rate (u - level))``, as of a warm metal or under a water table.

    Kirchhoff's transform ``u + rate (u - level)^2 / 2`` then obeys the linear equation. Subtracting
    a linear term keeps it equal to ``u`` at two Dirichlet values, and only scales the tensor.
    """
    values = plain.data.measurements.value
    centre = plain.data.domain.centre[None]
    dirichlet = [c.value for c in survey.setup.conditions if c.kind == "potential"]
    fixed = [evaluate(formula, centre, 0 * centre)[0] for formula in dirichlet]
    if not fixed and not survey.setup.leakage:
        level = float(np.median(values))
    lowest = min(fixed, default=level)
    highest = max(fixed, default=level)
    squares = (values - lowest) * (values - highest)
    column = squares / np.ptp(values)
    slope = (2 * values - lowest - highest) / np.ptp(values)

    def describe(trial: Trial, nuisance: Array) -> str:
        rate = -2 * (trial.added(nuisance)[: len(squares)] @ squares) / (squares @ squares)
        return (
            f"the conductivity depends on the potential, and changes by {100 * rate:+.2g}% for "
            "each unit of it, as with k(T) or a water table. That is outside the model: excite the "
            "body more weakly, or give Kirchhoff's transform of the readings"
        )

    return Trial(plain.data, describe, column, plain.inversion.forward, column_slope=slope)


def _of_physics(plain: Trial, survey: StatedSurvey, level: float) -> Iterator[Trial]:
    data = plain.data
    forward = plain.inversion.forward
    setup = survey.setup
    readings = data.measurements

    def trial(text: str, **changes: object) -> Trial:
        return Trial(replace(data, survey=survey.changed(**changes)), lambda *_: text, like=forward)

    if readings.is_absolute_potential.all() and "convection" not in data.features:
        yield _kirchhoff(plain, survey, level)
    # The current between two electrodes has no ambient to leak to.
    is_circuit = currents_of(data) is not None and not readings.is_absolute_potential.any()
    if not setup.leakage and not is_circuit:
        floats = any(part.is_offset for part in forward.nuisance.parts.values())
        ambient = (
            float(np.median(readings.value[readings.is_absolute_potential])) if floats else level
        )

        def with_leakage(fitted: Trial, nuisance: Array) -> str:
            transfer = fitted.inversion.forward.robin.strengths[0]
            found = ambient + (
                fitted.added(nuisance)[readings.is_absolute_potential.argmax()] if floats else 0
            )
            return (
                "the body has leakage, as through cooled faces or a leaky layer. Under [leakage], "
                f'set transfer = {transfer:.3g} or "unknown", and ambient = {found:.4g}'
            )

        column = 3 * np.ptp(readings.value) * readings.is_absolute_potential if floats else None
        leaky = trial("", leakage=Leakage(None, repr(ambient)))
        yield replace(leaky, describe=with_leakage, column=column)
    if data.dim == 3 or setup.section != "sheet" or setup.thickness:
        return
    if data.domain.lower[0] >= 0 and data.domain.lower[0] < 20 * data.domain.sides[0]:
        text = (
            'the body is round about the axis x = 0. State section = "axisymmetric" under [domain]'
        )
        yield trial(text, section="axisymmetric")
    formulas = {c.value for c in setup.conditions} | {e.source for e in setup.excitations}
    if formulas <= {"0", "0.0"} and not (setup.electrodes or forward.nuisance.has_unknown_boundary):
        far = tuple(Condition(side, "far") for side in ("xmin", "xmax", "ymin"))
        is_ground = survey.body.is_box and not setup.conditions
        opened = tuple(replace(e, conditions=far) if is_ground else e for e in setup.excitations)
        text = 'the current spreads in 3D. State section = "profile" under [domain]'
        if is_ground:
            text += ", and ground = true"
        yield trial(text, section="profile", excitations=opened)
    places = readings.sensors
    on_wall = np.abs(survey.body.distance_outside(places)) < 5e-3 * data.domain.sides.max()
    if currents_of(data) is not None and not setup.electrodes and on_wall.all() and len(places) > 4:
        width = TRIAL_WIDTH * kd_tree(places).query(places, k=[2])[0].min()
        coordinates = plain.homogeneous.coordinates
        impedance = 0.1 * width / np.exp(plain.inversion.size)
        metal = Electrodes(tuple(map(tuple, places.tolist())), width, float(impedance))
        wide = Forward(trial("", electrodes=metal).data, VERTICES)
        tensors = plain.inversion.map.tensors(*everywhere(wide, coordinates))
        effect = (wide.predict(tensors) - plain.homogeneous.predicted)[: len(readings)]

        def with_width(fitted: Trial, nuisance: Array) -> str:
            found = width * np.sqrt(
                abs(fitted.added(nuisance)[: len(effect)] @ effect) / (effect @ effect)
            )
            return f"the electrodes are no points. Give [electrodes] a width of about {found:.2g}"

        yield Trial(data, with_width, 3 * effect, forward)


def _sample(data: Observations, usable: Array) -> Array:
    rng = np.random.default_rng(0)
    readings = data.measurements
    most = max(MOST_EXCITATIONS, MOST_READINGS * data.excitations // len(readings))
    is_taken = usable & np.isin(readings.excitation, rng.permutation(data.excitations)[:most])
    # The order of the rows must not change the sample.
    order = np.lexsort(
        (readings.reference, readings.component, readings.sensor, readings.excitation)
    )
    return np.sort(rng.permutation(order[is_taken[order]])[:MOST_READINGS])


def _named(
    plain: Trial, trials: list[Trial], result: Explanation, standard: Standard
) -> str | None:
    closer: list[Trial] = []
    for trial in trials:
        with suppress(*FAILED_TRIAL):
            if standard.is_closer(trial.by_uniform, plain.by_uniform):
                closer.append(trial)
    if not closer:
        return None
    closer.sort(key=lambda trial: trial.by_uniform.misfit(standard.deviations))
    clear = [t for t in closer if standard.is_clearly_closer(t.by_uniform, plain.by_uniform)]
    if clear and standard.is_met(best := clear[0].by_uniform):
        return f"a uniform tensor explains the readings about as well if {best.cause}."
    if not plain.inversion.map.varies.any():
        return None
    with suppress(*FAILED_TRIAL):
        # Where the field makes most of a uniform tensor's misfit, even the true cause gains little.
        fields = [trial.by_field(FIELD_STEPS) for trial in clear[:MOST_FIELDS] or closer[:1]]
        best, evidence = max(fields, key=lambda pair: pair[1])
        # The trials' fields are smooth and coarse, so the result may be far better than all.
        is_better = best.is_plainer(result) or standard.is_clearly_closer(best, result)
        is_rival = is_better and standard.is_met(best)
        enough = evidence - LEAST_LOG_EVIDENCE
        if is_rival and plain.by_field(THOROUGH_STEPS, enough)[1] < enough:
            return f"a far plainer field explains the readings if {best.cause}."
    return None


def likely_setup_error(
    data: Observations,
    tensor: TensorField,
    prediction: Prediction,
    wild: Array,
    is_anisotropic: bool,
    result_fits: bool,
) -> str | None:
    """A warning, if a cause explains the readings. ``wild``: which ones to leave out of that.

    ``is_anisotropic``: whether the result is clearly so, which a cause may explain as well.
    ``result_fits``: whether it has passed the test of fit.
    """
    readings = data.measurements
    if not isinstance(data.survey, StatedSurvey) or readings.baseline is not None:
        return None
    # Electrodes in open ground leave only the sign to be wrong, which other checks find.
    if "far" in data.features and currents_of(data) is not None:
        return None
    rows = _sample(data, ~wild if wild.mean() < 0.1 else np.ones(len(wild), bool))
    few = replace(with_readings(data, readings.take(rows)), inclusions=False)
    coarse = Forward(few, VERTICES)
    spreads = spreads_of(readings)[rows]
    # What the coarse mesh makes of the result itself shows its error.
    gaps = np.pad(prediction.predicted[rows], (0, len(coarse.data) - len(rows)))
    nuisance = np.zeros(coarse.nuisance.size)
    if coarse.robin.size:  # unknown transfers are not linear, so the step below cannot fit them
        nuisance = Inversion(coarse, map_for(few)).fit_homogeneous(THOROUGH).nuisance
    gaps -= coarse.predict(tensor(coarse.points), nuisance)
    gaps = LinearStep(coarse.latest, np.pad(spreads**-2.0, (0, len(gaps) - len(rows)))).eliminate(
        gaps
    )[1]
    errors = np.hypot(2 * gaps[: len(rows)], DISCRETISATION_ERROR * spreads)
    coarse.model_error[: len(rows)] = errors**2
    deviations = np.hypot(prediction.deviations[rows], errors)
    plain = Trial(few, lambda *_: "", like=coarse, tolerance=THOROUGH)
    stated = plain.by_uniform.misfit(deviations)
    is_explained = result_fits and stated < EXPLAINING_MISFIT
    # The result's own estimate of the noise may hold the error, so only a wide margin clears it.
    is_certain = stated < EXPLAINING_MISFIT / 2 or np.isfinite(readings.deviation).all()
    if is_explained and is_anisotropic and not (data.shape or data.zones):
        # A cause can pass for a uniform anisotropy, so each is tried in an isotropic body.
        plain = replace(plain, data=replace(few, structure="isotropic"))
    elif is_explained and is_certain:
        return None
    survey = cast(StatedSurvey, few.survey)
    centre = data.domain.centre[None]
    setup = survey.setup
    levels = [c.value for c in setup.conditions if c.kind in ("potential", "convection")]
    levels += [setup.leakage.ambient] if setup.leakage else []
    level = float(np.median([evaluate(formula, centre, 0 * centre)[0] for formula in levels] or 0))
    trials: list[Trial] = []
    for causes in (_of_readings(plain, level), _of_physics(plain, survey, level)):
        with suppress(*FAILED_TRIAL):
            trials.extend(causes)
    gaps = few.measurements.value - prediction.predicted[rows]
    result = Explanation(gaps, prediction.leverages[rows], prediction.deviations[rows])
    model_error = errors**2 + np.minimum(MODEL_ERROR * spreads, LEFT_OVER * result.deviations) ** 2
    standard = Standard(few.measurements, deviations, known_noise(readings)[rows], model_error)
    return _named(plain, trials, result, standard)
