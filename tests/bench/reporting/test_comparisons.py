"""Intervals over families, pairs on common cases, equal time, the oracle and the opening."""

import io

import numpy as np
import pytest

from anisobench.bench import report
from anisobench.bench.execute.ground_truth import GroundTruth
from anisobench.bench.published.bundle import Bundle
from anisobench.bench.reporting.cases import cases
from anisobench.bench.reporting.figures.holes import hole_edges
from anisobench.bench.reporting.ranking import Pair, standings
from anisobench.bench.reporting.resampling import family_interval
from anisobench.bench.reporting.tables import oracle, paired, rankings, summaries
from anisobench.bench.store.record import Record
from anisobench.methods import Reconstruction
from anisobench.problems import get_problem
from records import record, stored
from support import ROOT


def shown(table):
    return [dict(zip(table.header, map(str, row.cells), strict=True)) for row in table.rows]


def an_oracle(error, problem="p", **values):
    return record(
        "oracle", error, problem=problem, given=("prior",), **{"converged": True} | values
    )


def test_more_instances_of_the_same_families_do_not_narrow_the_interval():
    ratios, families = np.exp(np.random.default_rng(0).normal(size=8)), [*"abcdefgh"]
    once = family_interval(ratios, families)
    assert family_interval(np.tile(ratios, 20), families * 20) == pytest.approx(once)
    assert family_interval([1, 2, 3, 4], [*"aabb"]) is None


@pytest.mark.parametrize("families", [3, 7])
def test_equal_methods_are_seldom_set_apart(families):
    draws = np.exp(np.random.default_rng(families).normal(size=(400, families)))
    verdicts = [Pair(list(ratios), [*"abcdefg"][:families]).is_established for ratios in draws]
    assert 0.02 < np.mean(verdicts) < 0.075


def test_oracles_neither_judge_nor_stand_in_for_a_failed_entrant(tmp_path):
    favoured = [record("a", 0.3, given=("boundary-tensor",)), an_oracle(0.1)]
    assert {own.method: own.score() for own in standings(cases(favoured))}["a"] == 1
    records = [
        record(f"oracle[cells={n}]", given=("prior",), converged=True, track="partial")
        for n in (8, 9)
    ]
    records.append(record("a", status="failed", track="partial"))
    assert "recovers" not in report(stored(tmp_path / "r", records)).read_text()


def test_the_lead_of_mls_dnn_on_the_dense_track_of_v1_is_not_established():
    records = Bundle(ROOT / "bench/published/v1.zip").records()[0]
    dense = {own.method: own for own in standings(cases(records)) if own.track == "dense"}
    pair = Pair.of(dense["mls-dnn"], dense["pinn-unaided"])
    assert pair.interval == pytest.approx((0.46, 1.22), abs=0.01) and not pair.is_established
    shrunk = [r for r in records if "shrinkage" in r.aids and "tori" in r.identity.problem]
    assert sum(r.identity.method in ("mls-dnn", "pinn") for r in shrunk) == 10


def test_a_pair_and_a_section_hold_common_cases_only():
    errors = {
        "a": {"p": 0.1, "q": 0.1, "r": 0.5},
        "b": {"p": 0.2, "q": 0.05},
        "c": {"q": 0.1, "r": 1},
    }
    records = [record(m, e, problem=p) for m, own in errors.items() for p, e in own.items()]
    ranked = standings(cases(records))
    found = {
        (r["Method"], r["Over"]): (r["Ratio"], r["Lower in"]) for r in shown(paired.pairs(ranked))
    }
    assert found["a", "b"] == ("1.00", "1 of 2") and found["b", "c"] == ("0.50", "1 of 1")
    assert len(rankings.ranking(ranked).sections) == 3


def test_inputs_that_all_get_or_that_the_case_offers_set_nobody_apart():
    tensor = ("boundary-tensor",)
    everyone = [record(method, given=tensor) for method in "ab"]
    offered = [record("a", given=tensor, usual_inputs=tensor), record("b")]
    for records in (everyone, offered):
        assert {own.section for own in standings(cases(records))} == {"ranked"}
    favoured = cases([record("a", 0.01, given=tensor), record("b")])
    assert "a (given the boundary tensor) in 1" in summaries.headline(favoured)


def test_the_error_at_equal_time_follows_the_processors_clock():
    """The history has the errors 0.05, 0.5 and the last, after 1, 2 and 3 of 4 seconds."""
    records = [record("a", 0.01), record("threads", 0.01, cpu_seconds=16.0)]
    plain, threads = shown(paired.at_equal_time(standings(cases(records))))
    assert [plain[f"{t} s"] for t in (1, 3, 10)] == ["0.0500", "0.0100", "0.0100"]
    assert [threads[f"{t} s"] for t in (3, 10, 30)] == ["0.600", "0.500", "0.0100"]


def test_errors_stand_over_the_oracles_and_saturated_families_are_named():
    records = [an_oracle(0.1, "p"), an_oracle(0.2, "q"), an_oracle(0.1, "r", converged=False)]
    records += [
        record("a", error, problem=p) for p, error in {"p": 0.105, "q": 0.8, "r": 1}.items()
    ]
    records += [record("b", 0.2, problem=p, given=("truth-start",)) for p in "pq"]
    grouped = cases(records)
    rows = shown(oracle.oracle_table(grouped))
    assert [(row["Family"], row["a"], row["Saturated"]) for row in rows] == [
        ("p", "1.05", "yes"),
        ("q", "4.00", "no"),
        ("All", "2.05", ""),
    ]
    assert rows[1]["b (given truth start)"] == "1.00" and "on p, so" in oracle.saturation(grouped)
    assert [case.ranking[0].method for case in grouped] == ["a", "b", "a"]


def test_aids_and_shrinkage_are_reported_for_old_records_too():
    old = record("old", details={"trusted_share": 0.0}, reason="ended without converging")
    old = Record.model_validate(old.model_dump(exclude={"version", "aids", "converged"}))
    records = [old, record("new", aids=("presmoothing",), converged=True)]
    assert shown(summaries.aids(records)) == [
        {"Method": "new", "Runs": "1", "Not converged": "", "Aids": "presmoothing (1)"},
        {"Method": "old", "Runs": "1", "Not converged": "1", "Aids": "shrinkage (1)"},
    ]
    assert "1 of old" in summaries.warnings(records)[0]


@pytest.mark.parametrize("name", ["smooth-box-2d", "rough-patches-2d", "fibres-band-3d"])
def test_the_outline_separates_what_is_observed(name):
    problem = get_problem(name)
    fields = np.load(io.BytesIO(GroundTruth(problem).fields(Reconstruction(problem.tensor))))
    points = np.concatenate(hole_edges(dict(fields)))
    points = np.pad(points, ((0, 0), (0, problem.domain.dim - 2)), constant_values=0.5)
    steps = 0.004 * np.array([[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]])[:, : points.shape[1]]
    around = np.array([problem.observed(points + step) for step in steps])
    assert len(points) > 100 and (around.any(axis=0) & ~around.all(axis=0)).mean() > 0.98


def test_a_small_report_on_partial_data_opens_with_its_finding(tmp_path):
    problem = get_problem("rough-disc-2d")
    fields = GroundTruth(problem).fields(Reconstruction(lambda at: 1.1 * problem.tensor(at)))
    records = [record(m, e, track="partial") for m, e in (("a", 0.2), ("b", 0.3))]
    records += [record("c", 0.4, track="partial", given=("boundary-tensor",))]
    records += [an_oracle(0.1, track="partial")]
    folder = report(stored(tmp_path / "r", records, fields)).parent
    opening = (folder / "report.md").read_text().split("## Ranking")[0]
    assert "its error is 2.0 times the oracle" in opening and "3.0 for b" in opening
    assert "c was given the true boundary tensor" in opening and "2.0e-01 (4 s)" in opening
    assert "figures/overview-p.png" in opening and (folder / "figures/overview-p.png").exists()
