"""All that is checked around one solve, in the order in which the user hears of it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...problems.observations import Observations
from ...problems.support.errors import InputError
from ...problems.tensors import Array, TensorField, clip_eigenvalues
from ..forward.noise import spreads_of
from ..forward.outcome import FittedReconstruction, Prediction
from ..interface import Reconstruction
from ..preprocess.noise import noise_level
from ..preprocess.outliers import without_outliers
from . import agreement, anisotropy, determination, flux_balance, inputs
from .choice import is_dense
from .findings import Findings, percent
from .prediction import Predictor, ReadingsFit, outliers_of, typical

MOST_POINTS = 20_000
"""A table with more rows is judged on this many, drawn at random."""
MODEL_ERROR = 0.02
"""A misfit within twice the noise plus this share of the signal raises no warning."""
POOR_FIT = 0.35
"""Where only the residuals tell the noise, more than this share of the signal is suspect."""
AS_WELL = 1.05
MANY_OUTLIERS = 0.05
CLEAR_ANISOTROPY = 2.0


def _thinned(data: Observations) -> Observations:
    if data.experiment is not None or len(data.points) <= MOST_POINTS:
        return data
    rows = np.sort(np.random.default_rng(0).permutation(len(data.points))[:MOST_POINTS])
    names = ("points", "gradient", "potential", "source")
    return replace(data, **{name: getattr(data, name)[rows] for name in names})


class Review:
    def __init__(self, data: Observations, findings: Findings) -> None:
        self.raw, self.findings = data, findings
        self.clean = without_outliers(data)
        """The data that a method gets, unless it resists outliers by itself."""
        self._smoothable = data.experiment is None and is_dense(data)
        self._predictor: Predictor | None = None
        self._faults: dict[int, str] = {}
        self.noise = self.residual = np.nan

    def before(self, smooths: bool) -> None:
        """``smooths``: whether the method fits the equation to smoothed readings."""
        data, findings = self.clean, self.findings
        self._smoothable = data.experiment is None and (smooths or is_dense(data))
        if self._smoothable:
            self.noise, warnings = inputs.examine(data)
        else:
            self.noise, warnings = (
                noise_level(data) if is_dense(data) else np.nan,
                inputs.examine_sparse(data),
            )
        findings.note(inputs.describe(self.raw, self.noise))
        findings.warn(*warnings, *agreement.gradients_against_potentials(data))
        try:
            self._predictor = predictor = Predictor(_thinned(data if smooths else self.raw))
            predicted = predictor.uniform.state.predicted
        except (InputError, FloatingPointError) as error:
            if not smooths and isinstance(error, InputError):
                raise
            self._predictor = None
            return findings.note(f"The readings cannot be predicted: {error}.")
        weights = predictor.noise_model.prior_precisions()
        self._faults = agreement.against_uniform(predictor.readings, predicted, weights)
        findings.warn(*agreement.sentences(self._faults, data.excitations))

    def after(self, result: Reconstruction, solve_isotropic: Callable[[], Reconstruction]) -> None:
        findings, predictor = self.findings, self._predictor
        if self._smoothable and not isinstance(result, FittedReconstruction):
            balance = flux_balance.assess(self.clean, result.tensor)
            self.residual = balance.residual
            findings.note(balance.description)
            findings.warn(*filter(None, [balance.warning]))
        misfit = np.nan if predictor is None else self._report_misfit(predictor, result)
        self.residual = misfit if np.isnan(self.residual) else self.residual
        self._report_outliers(result)
        self._report_anisotropy(result, misfit, solve_isotropic)
        self.unseen = determination.unseen_entries(self.clean, result)
        determination.report_unseen(self.clean, self.unseen, findings)
        if reason := result.details.get("rough_error_bars"):
            findings.note(f"The error bars are only a rough guide, because {reason}.")

    def _prediction(self, predictor: Predictor, result: Reconstruction) -> Prediction:
        own = isinstance(result, FittedReconstruction) and len(result.prediction.predicted) == len(
            predictor.readings
        )
        return (
            result.prediction
            if own and isinstance(result, FittedReconstruction)
            else predictor.predict(_definite(result.tensor))
        )

    def _report_misfit(self, predictor: Predictor, result: Reconstruction) -> float:
        findings, readings = self.findings, predictor.readings
        prediction, uniform = self._prediction(predictor, result), predictor.uniform
        shares = predictor.shares(prediction.predicted, prediction.leverages)
        misfit, plain = (
            typical(shares),
            typical(predictor.shares(uniform.state.predicted, uniform.leverages)),
        )
        known = predictor.independent_noise()
        noise = (
            f"{known[1]} {percent(known[0])}"
            if known
            else "nothing else tells the noise, so this is its estimate"
        )
        beside = (
            "" if self.raw.uniform else f" The best uniform tensor misses them by {percent(plain)}."
        )
        findings.note(
            f"The result predicts the readings to {percent(misfit)} of their spread; "
            f"{noise}.{beside}"
        )
        if np.isnan(self.noise) and isinstance(result, FittedReconstruction):
            swings = readings.mean_by_excitation(predictor.spreads)
            self.noise = float(np.median(prediction.deviations / swings[readings.excitation])) / 2
        faults = agreement.against_the_fit(readings, shares)
        findings.warn(
            *agreement.sentences(
                {k: f for k, f in faults.items() if k not in self._faults}, self.raw.excitations
            )
        )
        if misfit > (2 * known[0] + MODEL_ERROR if known else POOR_FIT):
            rectified = (
                readings.value.min() >= 0
                and np.mean(uniform.state.predicted[: len(readings)] < 0) > 0.1
            )
            floating = any(part.is_offset for part in predictor.model.nuisance.values())
            hint = (
                "No reading is negative: have they lost their signs? "
                if rectified
                or (floating and 0 <= readings.value.min() < 0.05 * np.median(readings.value))
                else ""
            )
            remedy = (
                "the body may not be uniform, or the set-up is wrong"
                if self.raw.uniform
                else "check the set-up, the signs and the units"
            )
            findings.warn(
                f"the result misses the readings by {percent(misfit)}, which noise does not "
                f"explain. {hint}Do not trust it: {remedy}."
            )
        elif not self.raw.uniform and _as_well(
            predictor.shares(uniform.state.predicted, uniform.leverages), shares
        ):
            findings.note(
                "A uniform tensor does as well, so the data show no variation. Set uniform to "
                "get its values."
            )
        return misfit

    def _flags(self, result: Reconstruction) -> Array:
        """``(readings,)`` of the raw data: what the method or the screening set aside."""
        readings = self.raw.readings()
        if isinstance(result, FittedReconstruction):
            return outliers_of(self.raw, result.prediction, spreads_of(readings))
        gradient = np.concatenate([self.clean.gradient, self.clean.boundary_gradient])
        potential = np.concatenate([self.clean.potential, self.clean.boundary_potential])
        kept = np.concatenate([gradient, potential[..., None]], axis=2)
        return (
            np.isnan(kept[readings.sensor, readings.excitation, readings.component])
            & ~readings.is_difference
        )

    def _report_outliers(self, result: Reconstruction) -> None:
        if self.clean is self.raw and not isinstance(result, FittedReconstruction):
            return
        flags = self._flags(result)
        fate = "weighed down" if isinstance(result, FittedReconstruction) else "left out"
        text = (
            f"{flags.sum():,} of {len(flags):,} readings ({percent(flags.mean())}) are outliers, "
            f"and were {fate}."
        )
        if flags.mean() > MANY_OUTLIERS:
            self.findings.warn(f"{text} So many point to a fault in the sensors or in the set-up.")
        elif flags.any():
            self.findings.note(text)

    def _report_anisotropy(
        self, result: Reconstruction, misfit: float, solve_isotropic: Callable[[], Reconstruction]
    ) -> None:
        data, note = self.raw, self.findings.note
        tensors, isotropic = (
            result.tensor(determination.body_points(data)),
            data.structure == "isotropic",
        )
        as_well = "An isotropic tensor does as well: the data do not support this anisotropy."
        if isinstance(result, FittedReconstruction) and result.samples is not None:
            note(anisotropy.describe_uniform(tensors[0], result.samples, isotropic))
            if not isotropic and anisotropy.isotropy_is_possible(result.samples):
                note(as_well)
            return
        if isotropic:
            return
        note(anisotropy.describe_field(tensors))
        if "anisotropy_evidence" in result.details:
            gain = float(result.details["anisotropy_evidence"])
            # The linearised figure favours the point of linearisation, so a close call is refitted.
            if (
                gain > anisotropy.SUPPORT
                and np.median(anisotropy.ratios(tensors)) < CLEAR_ANISOTROPY
            ):
                gain = float(result.details["log_evidence"]) - float(
                    solve_isotropic().details["log_evidence"]
                )
                note(
                    f"Against a second, isotropic fit, the log evidence of this one is {gain:+.0f}."
                )
            note("The data support this anisotropy." if gain > anisotropy.SUPPORT else as_well)
        elif self._predictor is not None:
            rounded = self._predictor.predict(
                lambda at: anisotropy.isotropic_part(_definite(result.tensor)(at))
            )
            if (
                typical(self._predictor.shares(rounded.predicted, rounded.leverages))
                < AS_WELL * misfit
            ):
                note(as_well)

    def readings_fit(self, result: Reconstruction) -> ReadingsFit:
        readings = self.raw.readings()
        if isinstance(result, FittedReconstruction):
            predicted, deviations = result.prediction.predicted, result.prediction.deviations
        elif self._predictor is None:
            predicted = deviations = np.full(len(readings), np.nan)
        else:
            whole = len(self._predictor.readings) == len(readings)
            prediction = (self._predictor if whole else Predictor(self.raw)).predict(
                _definite(result.tensor)
            )
            predicted, deviations = prediction.predicted, prediction.deviations
        return ReadingsFit(readings.value, predicted, deviations, self._flags(result))


def _as_well(simpler: Array, shares: Array) -> bool:
    """By mean squares, in which a local misfit shows, with wild residuals cut off alike in both."""
    kept = np.abs(shares) < 5 * typical(shares)
    margin = AS_WELL**2 if kept.sum() < 2000 else 1 + 4 / np.sqrt(kept.sum())
    return bool(np.mean(simpler[kept] ** 2) <= margin * np.mean(shares[kept] ** 2) + 1e-4**2)


def _definite(tensor: TensorField) -> TensorField:
    """A plugin may return indefinite tensors, with which nothing could be solved."""

    def field(points: Array) -> Array:
        tensors = np.asarray(tensor(points.copy()), dtype=float)
        size = float(np.abs(tensors).mean()) or 1.0
        return clip_eigenvalues(tensors, 1e-9 * size, np.inf)

    return field
