"""How often each method's intervals hold the truth, against how often they claim to."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

from ..store.record import Record
from .cases import FAIR_COVERAGE
from .tables.formats import Row, Table, number

LEVELS = {"coverage_50": 0.5, "coverage_80": 0.8, "coverage": 0.95}
"""The nominal level of each stored score."""


@dataclass(frozen=True)
class Calibration:
    method: str
    records: list[Record]

    def values(self, score: str) -> list[float]:
        """Older result folders lack some scores."""
        return [record.scores[score] for record in self.records if score in record.scores]

    def mean(self, score: str) -> float | None:
        return fmean(values) if (values := self.values(score)) else None


def calibrations(records: Sequence[Record]) -> list[Calibration]:
    """For the methods that give error bars."""
    by_method: dict[str, list[Record]] = {}
    for record in records:
        if "coverage" in record.scores:
            by_method.setdefault(record.identity.method, []).append(record)
    return [Calibration(*pair) for pair in sorted(by_method.items())]


def calibration_table(found: Sequence[Calibration]) -> Table:
    rows = []
    for calibration in found:
        widths = calibration.values("half_width")
        short = [
            record for record in calibration.records if record.scores["coverage"] < FAIR_COVERAGE
        ]
        flagged = sum("rough_error_bars" in record.details for record in calibration.records)
        unwarned = sum("rough_error_bars" not in record.details for record in short)
        cells = [
            number(len(calibration.records), "d"),
            *(number(calibration.mean(score), ".1%") for score in LEVELS),
            number(min(calibration.values("coverage")), ".0%"),
            number(median(widths) if widths else None, ".1f"),
            *(number(count, "d") for count in (flagged, len(short), unwarned)),
        ]
        rows.append(Row([calibration.method, *cells], method=calibration.method))
    header = (
        *("Method", "Runs", *(f"Within {level:.0%}" for level in LEVELS.values())),
        *("Least within 95%", "Half-width", "Runs with a caveat"),
        *(f"Runs under {FAIR_COVERAGE:.0%}", "Of those, without a caveat"),
    )
    caption = (
        "The share of the truth that lies within the intervals of each nominal level, as a mean "
        "over the runs. The half-width is that of the median 95% interval, over the root mean "
        "square error. A run has a caveat if the method itself calls its error bars rough."
    )
    return Table("calibration", "Error bars", caption, header, rows).trimmed()
