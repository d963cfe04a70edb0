"""The last stage: how far a result can be trusted, in the order in which the user hears of it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ...problems.survey.observations import Observations
from ...problems.tensors import Array, TensorField, clip_eigenvalues
from ..interface import Reconstruction
from ..parts.forward.grid.plan import has_fine_mask
from ..parts.inversion.goodness_of_fit import GoodnessOfFit, typical
from ..parts.inversion.noise import spreads_of
from ..parts.inversion.outcome import FittedReconstruction, Prediction
from ..parts.maps.choice import maps_by_region
from ..parts.stages.redundancy import with_readings
from .checks import agreement, anisotropy, determination, flux_balance, setup_errors
from .checks.findings import Findings, percent
from .checks.prediction import MODEL_ERROR, Predictor, ReadingsFit, outliers_of
from .examine import Examined
from .prepare import Screened

POOR_FIT = 0.35
"""Where only the residuals tell the noise, more than this share of the signal is suspect."""
EQUAL_MISFIT = 1.05
"""A plainer model does as well if it misses by less than this factor more."""
MANY_OUTLIERS = 0.05
"""A larger share is a warning. Sound instruments give a few percent."""
SLIGHT_ANISOTROPY = 1.1
CLEAR_ANISOTROPY = 2.0
"""Ratios of the axes. Above the first an error in the set-up may be their cause, and below the
second a further, isotropic fit is worth its time."""


class Judgement:
    def __init__(
        self, data: Screened, examined: Examined, result: Reconstruction, findings: Findings
    ) -> None:
        self.data = data
        self.raw = data.raw
        self.findings = findings
        self.examined = examined
        self.result = result
        self._predictor = examined.predictor
        self.fitted = result if isinstance(result, FittedReconstruction) else None
        self._predictions: dict[Predictor, Prediction] = {}
        self.noise = examined.noise
        self.residual = np.nan
        self.unseen = determination.unseen_entries(data.clean, result)

    def report(self, given: Observations, solve: Callable[[Observations], Reconstruction]) -> None:
        """``solve`` fits a variant of the data that the method was ``given``."""
        findings = self.findings
        predictor = self._predictor
        self._given = given
        self._solve = solve
        self._setup_error = predictor and self._likely_setup_error(predictor)
        findings.warn(*filter(None, [self._setup_error]))
        if self.examined.smoothed and not self.fitted:
            balance = flux_balance.assess(self.data.scaled, self.data.units, self.result.tensor)
            self.residual = balance.residual
            findings.note(balance.description)
            findings.warn(*filter(None, [balance.warning]))
        misfit = np.nan if predictor is None else self._report_misfit(predictor)
        self.residual = misfit if np.isnan(self.residual) else self.residual
        # A fit to exact readings can look good long before it has found the field.
        if self.result.converged is False:
            findings.warn(
                "the solver stopped before it converged, so the result may be far off, beyond any "
                "error bars. Compare it with the result of another method."
            )
        if 0 < (share := float(self.result.details.get("smooth_share", 0))) < 1:
            findings.note(
                "The readings do not decide between a smooth field and sharp edges, so the result "
                f"blends both, with {percent(share)} of the smooth one. The predicted readings are "
                "those of the field with the larger share."
            )
        self._report_outliers()
        self._report_fitted_constants()
        self._report_anisotropy(misfit)
        determination.report_unseen(self.data.clean, self.unseen, findings)
        if text := self.result.details.get("warning"):
            findings.warn(f"{text}.")
        elif reason := self.result.details.get("rough_error_bars"):
            findings.note(f"The error bars are only a rough guide, because {reason}.")

    def _report_fitted_constants(self) -> None:
        details = self.result.details
        subjects = {"leakage_transfer": "The transfer of the leakage"}
        for condition in self.raw.experiment.setup.conditions if self.raw.experiment else ():
            place = f", on {condition.on}," if isinstance(condition.on, str) else ""
            quantity = "flux" if condition.kind == "flux" else "transfer"
            subjects[condition.fitted] = f"The {quantity} of {condition.key}{place}"
        for name in (name for name in subjects if name in details):
            error = "" if self.result.std is None else f" +- {details[f'{name}_deviation']:.2g}"
            self.findings.note(f"{subjects[name]} is {details[name]:.5g}{error}.")

    def _likely_setup_error(self, predictor: Predictor) -> str | None:
        if not predictor.readings.is_usual.all():
            return None
        data = predictor.data
        if has_fine_mask(data):
            self.findings.note("The usual errors in a set-up are not looked for in so fine a mask.")
            return None
        prediction = self._prediction(predictor)
        wild = outliers_of(data, prediction, predictor.spreads)
        ratios = anisotropy.ratios(self.result.tensor(determination.body_points(data)))
        return setup_errors.likely_setup_error(
            data,
            _definite(self.result.tensor),
            prediction,
            wild,
            np.median(ratios) > SLIGHT_ANISOTROPY,
            self._fits(predictor),
        )

    def _goodness(self, predictor: Predictor) -> GoodnessOfFit:
        return (
            self.fitted.goodness if self.fitted else predictor.goodness(self._prediction(predictor))
        )

    def _fits(self, predictor: Predictor) -> bool:
        prediction = self._prediction(predictor)
        misfit = typical(predictor.shares(prediction.predicted, prediction.leverages))
        knows_noise = bool(np.isfinite(predictor.noise).any())
        return self._goodness(predictor).fits and (misfit < POOR_FIT or knows_noise)

    def _blame(self, predictor: Predictor, shares: Array, fits: bool) -> list[str]:
        """An excitation that stands out is named only if no field is found that explains it.

        ``fits``: whether the model does as a whole. If not, that has a warning of its own.
        """
        readings = predictor.readings
        weights = predictor.noise_model.prior_precisions()
        unlike = partial(agreement.against_the_others, readings, weights=weights)
        gross = unlike(predictor.homogeneous.predicted)
        for k in agreement.followed(readings, self._prediction(predictor).predicted, weights):
            gross.pop(k, None)
        faults = agreement.against_the_fit(readings, shares, predictor.spreads) | gross
        suspects = {k: text for k, text in faults.items() if k not in self.examined.faults}
        if not suspects or self._setup_error:
            return []
        cleared = set()
        most = self.raw.excitations / 3  # with more suspects, too few are left to judge by
        if len(suspects) <= most and (refit := self._refit(suspects)):
            tensor, is_sound = refit
            explained = gross.keys() - unlike(predictor.predict(tensor).predicted)
            cleared = explained if is_sound else suspects.keys()
        elif len(slight := suspects.keys() - gross) > most:
            cleared = slight
        if named := {k: text for k, text in suspects.items() if k not in cleared}:
            return agreement.sentences(named, self.raw.excitations)
        if not fits:
            return []
        return [
            "some excitations fit far worse than the rest, but the rest do not show them to be at "
            "fault. The fit may have missed a strong contrast. Also check what all have in common: "
            "the body, its boundary and the units."
        ]

    def _refit(self, left_out: Collection[int]) -> tuple[TensorField, bool] | None:
        """The tensor that the other excitations give, and whether it fits them."""
        if not (self.fitted and self.raw.survey.exact_drives):
            return None
        readings = self._given.measurements
        rest = with_readings(self._given, readings.take(~np.isin(readings.excitation, [*left_out])))
        refit = self._solve(rest)
        if not isinstance(refit, FittedReconstruction):
            return None
        others = rest.measurements
        spreads = spreads_of(others)
        shares = (others.value - refit.prediction.predicted) / spreads
        is_sound = refit.goodness.fits and typical(shares) < POOR_FIT
        return refit.tensor, is_sound and not agreement.against_the_fit(others, shares, spreads)

    def _prediction(self, predictor: Predictor) -> Prediction:
        if self.fitted and len(self.fitted.prediction.predicted) == len(predictor.readings):
            return self.fitted.prediction
        if predictor not in self._predictions:
            self._predictions[predictor] = predictor.predict(_definite(self.result.tensor))
        return self._predictions[predictor]

    def _report_misfit(self, predictor: Predictor) -> float:
        findings = self.findings
        readings = predictor.readings
        prediction = self._prediction(predictor)
        uniform = predictor.homogeneous
        shares = predictor.shares(prediction.predicted, prediction.leverages)
        misfit = typical(shares)
        plain = typical(predictor.shares(uniform.predicted, uniform.leverages))
        known = (predictor.noise / predictor.spreads)[np.isfinite(predictor.noise)]
        noise = "nothing else tells the noise, so this is its estimate"
        if len(known):
            is_stated = predictor.noise is readings.deviation
            source = "stated deviations are" if is_stated else "scatter between neighbours is"
            noise = f"the {source} {percent(float(np.median(known)))}"
        each = " in each zone" if self.raw.zones else ""
        varies = any(region_map.varies.any() for region_map in maps_by_region(self.raw))
        beside = ""
        if varies:
            beside = f" The best uniform tensor{each} misses them by {percent(plain)}."
        findings.note(
            f"The result predicts the readings to {percent(misfit)} of their spread; "
            f"{noise}.{beside}"
        )
        if np.isnan(self.noise) and self.fitted:
            swings = readings.mean_by_excitation(predictor.spreads)
            self.noise = float(np.median(prediction.deviations / swings[readings.excitation])) / 2
        goodness = self._goodness(predictor)
        fits = self._fits(predictor)
        findings.warn(*self._blame(predictor, shares, fits))
        widened = " The error bars are widened for that." if self.fitted and self.fitted.std else ""
        if self.fitted and (baseline := self.fitted.baseline_goodness) and not baseline.fits:
            findings.warn(
                f"the model does not fit the baseline, whose residuals {baseline.symptoms}."
                f"{widened} The ratio to the baseline is more reliable than the conductivity."
            )
        if not fits:
            symptoms = "" if goodness.fits else f" {self._symptoms(goodness)}{widened}"
            findings.warn(
                f"the model does not fit: the result misses the readings by {percent(misfit)}, "
                f"which noise does not explain.{symptoms} {self._remedy(predictor, misfit, varies)}"
            )
        elif varies and _as_well(predictor.shares(uniform.predicted, uniform.leverages), shares):
            findings.note(
                f"A uniform tensor{each} does as well, so the data show no variation. Set uniform "
                "to get its values."
            )
        elif text := determination.untested_setup(self._given):
            findings.note(text)
        return misfit

    def _symptoms(self, goodness: GoodnessOfFit) -> str:
        """A method that solves nothing forward is allowed an error that can dwarf the noise."""
        text = f"The residuals {goodness.symptoms}."
        if self.fitted or not goodness.is_excessive:
            return text
        return (
            f"{text} That noise includes an allowance of {percent(MODEL_ERROR)} of the spread, "
            "for the mesh on which the readings are predicted."
        )

    def _remedy(self, predictor: Predictor, misfit: float, varies: bool) -> str:
        """What to look at when the model does not fit. Only a gross misfit suggests a sign."""
        values = predictor.readings.value
        each = " in each zone" if self.raw.zones else ""
        cause = (
            "The field may be finer than the mesh"
            if varies
            else f"The body may not be uniform{each}"
        )
        remedy = f"{cause}, or the set-up may lack some physics."
        if misfit > POOR_FIT:
            remedy = f"{remedy} Do not trust the result: check the set-up, the signs and the units."
        expects_negative = np.mean(predictor.homogeneous.predicted[: len(values)] < 0) > 0.1
        touches_zero = predictor.floats and values.min() < 0.05 * np.median(values)
        if values.min() >= 0 and (expects_negative or touches_zero):
            return f"No reading is negative: have they lost their signs? {remedy}"
        return remedy

    def _flags(self) -> Array:
        """``(readings,)`` of the raw data: what the method or the screening set aside."""
        if not self.fitted:
            return self.data.left_out
        return outliers_of(self.raw, self.fitted.prediction, spreads_of(self.raw.measurements))

    def _report_outliers(self) -> None:
        flags = self._flags()
        fate = "weighed down" if self.fitted else "left out"
        text = (
            f"{flags.sum():,} of {len(flags):,} readings ({percent(flags.mean())}) are outliers, "
            f"and were {fate}."
        )
        if flags.mean() > MANY_OUTLIERS:
            self.findings.warn(f"{text} So many point to a fault in the sensors or in the set-up.")
        elif flags.any():
            self.findings.note(text)

    def _report_anisotropy(self, misfit: float) -> None:
        data = self.raw
        result = self.result
        note = self.findings.note
        points = determination.body_points(data)
        maps = maps_by_region(data)
        as_well = anisotropy.AS_WELL
        tensors = result.tensor(points)
        if self.fitted:
            for text in anisotropy.of_uniform_regions(
                data, self.fitted.estimate, result.std is not None
            ):
                note(text)
        if not any(
            (~region_map.is_size & (region_map.varies | (not self.fitted))).any()
            for region_map in maps
        ):
            return
        note(anisotropy.describe_field(tensors))
        if self._setup_error:
            note("That may be the work of the error in the set-up, and not of the body.")
        elif "anisotropy_evidence" in result.details:
            gain = float(result.details["anisotropy_evidence"])
            # The linearised figure favours the point of linearisation, so a close call is refitted.
            if (
                gain > anisotropy.SUPPORT
                and np.median(anisotropy.ratios(tensors)) < CLEAR_ANISOTROPY
            ):
                zones = tuple(replace(zone, structure=None) for zone in data.zones)
                isotropic = self._solve(replace(self._given, structure="isotropic", zones=zones))
                gain = float(result.details["log_evidence"]) - float(
                    isotropic.details["log_evidence"]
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
                < EQUAL_MISFIT * misfit
            ):
                note(as_well)

    def readings_fit(self) -> ReadingsFit:
        readings = self.raw.measurements
        predictor = self._predictor
        if predictor is None and not self.fitted:
            unknown = np.full(len(readings), np.nan)
            return ReadingsFit(readings.value, unknown, unknown, self._flags())
        if self.fitted:
            prediction = self.fitted.prediction
        else:
            whole = predictor is not None and len(predictor.readings) == len(readings)
            prediction = self._prediction(predictor if predictor and whole else Predictor(self.raw))
        return ReadingsFit(
            readings.value, prediction.predicted, prediction.deviations, self._flags()
        )


def _as_well(simpler: Array, shares: Array) -> bool:
    """By mean squares, in which a local misfit shows, with wild residuals cut off alike in both."""
    kept = np.abs(shares) < 5 * typical(shares)
    margin = EQUAL_MISFIT**2 if kept.sum() < 2000 else 1 + 4 / np.sqrt(kept.sum())
    return bool(np.mean(simpler[kept] ** 2) <= margin * np.mean(shares[kept] ** 2) + 1e-4**2)


def _definite(tensor: TensorField) -> TensorField:
    """A plugin may return indefinite tensors, with which nothing could be solved."""

    def field(points: Array) -> Array:
        tensors = np.asarray(tensor(points.copy()), dtype=float)
        size = float(np.abs(tensors).mean()) or 1.0
        return clip_eigenvalues(tensors, 1e-9 * size, np.inf)

    return field
