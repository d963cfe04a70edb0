"""The runs of the study by their conditions, and the ratios of their errors on common cases."""

from collections.abc import Sequence
from dataclasses import dataclass

from anisobench.bench.reporting.cases import error_after
from anisobench.bench.reporting.resampling import family_interval, geometric_mean
from anisobench.bench.store.record import Record
from anisobench.problems.registry import split_parameters

GAUSSIAN = ("smooth-box-2d", "smooth-band-2d", "rough-disc-2d", "rough-patches-2d")
STRUCTURED = ("fibres-disc-2d", "stripes-patches-2d", "layers-box-2d")
METHODS = ("mls-dnn", "fem", "pinn-unaided", "mls-dnn-completed", "adjoint")
REGIONS = {
    "error": "In the whole body",
    "error_unobserved": "In the hole",
    "error_observed": "Outside the hole",
}


@dataclass(frozen=True)
class Condition:
    noise: float = 0.01
    missing: float | None = None
    """The unobserved share of the body; None for each family's own."""
    excitations: int = 6

    @classmethod
    def of(cls, record: Record) -> "Condition":
        parameters = split_parameters(record.identity.problem)[1]
        missing = float(parameters["missing"]) if "missing" in parameters else None
        return cls(record.identity.noise, missing, int(parameters.get("excitations", 6)))


@dataclass(frozen=True)
class Sweep:
    """One quantity that varies while the others keep their defaults."""

    quantity: str
    conditions: dict[str, Condition]
    """By the value of the quantity, as it is shown."""


SWEEPS = (
    Sweep("Unobserved share", {f"{s:.0%}": Condition(missing=s) for s in (0.1, 0.35, 0.6)}),
    Sweep("Noise", {f"{level:.0%}": Condition(noise=level) for level in (0.01, 0.03, 0.1)}),
    Sweep("Excitations", {str(count): Condition(excitations=count) for count in (2, 3, 6)}),
)
TIMED = Condition(noise=0.03)
"""All its runs were made on one machine. At 1% and 10% some come from `v2-quick`."""
NOISE_LEVELS = (Condition(noise=0.01), Condition(noise=0.1))


@dataclass(frozen=True)
class Ratio:
    """The geometric mean of paired ratios, with its 95% interval over the families."""

    values: list[float]
    families: list[str]

    @property
    def mean(self) -> float:
        return geometric_mean(self.values)

    @property
    def interval(self) -> tuple[float, float] | None:
        return family_interval(self.values, self.families)

    def __truediv__(self, other: "Ratio") -> "Ratio":
        """Case by case, so that the result is paired too."""
        values = [one / two for one, two in zip(self.values, other.values, strict=True)]
        return Ratio(values, self.families)

    def __str__(self) -> str:
        if (interval := self.interval) is None:
            return f"{self.mean:.2f}"
        return f"{self.mean:.2f} ({interval[0]:.2f} to {interval[1]:.2f})"


def finished(records: Sequence[Record]) -> list[Record]:
    started = [record for record in records if record.status != "skipped"]
    if failed := [record for record in started if record.status != "ok"]:
        raise SystemExit(f"The study needs every run, but this failed: {failed[0].identity}")
    return started


class Runs:
    def __init__(self, records: Sequence[Record]) -> None:
        self.records = finished(records)
        self._by_case = {
            (r.identity.method, split_parameters(r.identity.problem)[0], Condition.of(r)): r
            for r in self.records
        }

    def of(self, method: str, family: str, condition: Condition) -> Record:
        return self._by_case[method, family, condition]

    def ratio(
        self,
        method: str,
        over: str,
        conditions: Sequence[Condition],
        column: str = "error",
        families: Sequence[str] = GAUSSIAN,
    ) -> Ratio:
        cases = [(family, condition) for family in families for condition in conditions]
        values = [
            self.of(method, *case).scores[column] / self.of(over, *case).scores[column]
            for case in cases
        ]
        return Ratio(values, [family for family, _ in cases])

    def over_oracle_after(self, method: str, seconds: float) -> Ratio:
        """Until its first iterate, a run counts as the best constant."""
        values = []
        for family in GAUSSIAN:
            record = self.of(method, family, TIMED)
            error = error_after(record, seconds) or record.scores["error_constant"]
            values.append(error / self.of("oracle", family, TIMED).scores["error"])
        return Ratio(values, list(GAUSSIAN))


class Ablation:
    """The runs of the suite ``ablation``. Of a variant's grid, the lowest true error counts."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.records = finished(records)
        worst_first = sorted(self.records, key=lambda record: -record.scores["error"])
        self._best = {
            (r.identity.method.partition("[")[0], r.identity.problem, r.identity.noise): r
            for r in worst_first
        }

    def cases(self, variant: str) -> list[tuple[str, float]]:
        return sorted((problem, noise) for name, problem, noise in self._best if name == variant)

    def of(self, variant: str, case: tuple[str, float]) -> Record:
        return self._best[variant, *case]

    def ratio(self, variant: str, over: str, cases: Sequence[tuple[str, float]]) -> Ratio:
        values = [
            self.of(variant, case).scores["error"] / self.of(over, case).scores["error"]
            for case in cases
        ]
        return Ratio(values, [problem for problem, _ in cases])
