"""A failure is worse than any result, and neither a bad record nor a bad oracle spoils a table."""

import json

import numpy as np
import pytest
from scipy.stats import ttest_1samp

from anisobench.bench import compare, load_results, report, save, table
from anisobench.bench.reporting.cases import cases
from anisobench.bench.reporting.ranking import Pair, standings
from anisobench.bench.reporting.resampling import Jackknife, family_interval
from anisobench.bench.reporting.tables import oracle, summaries
from records import record, stored


@pytest.mark.parametrize("status", ["failed", "timeout"])
@pytest.mark.parametrize("error", [0.1, 0.6, 5.0])
def test_a_failure_is_last_in_every_comparison(tmp_path, status, error):
    records = [record("a", status=status), record("b", error, log=error)]
    records.append(record("oracle", 0.01, given=("prior",), converged=True))
    (case,) = cases(records)
    finished, failed, _ = standings([case])
    assert finished.method == "b" and Pair.of(failed, finished).ratio > 1
    assert failed.score("error_log") > finished.score("error_log")
    assert oracle.over_oracle(case)["a"] > oracle.over_oracle(case)["b"]
    for seconds in (0.5, 1, 2, 10):
        assert case.entries[0].error_after(seconds) >= case.entries[1].error_after(seconds)
    folder = stored(tmp_path, records)
    assert compare(folder, "a", "b").losses.tolist() == [1]
    table("noise", folder, out=tmp_path / "t.csv")
    means = np.loadtxt(tmp_path / "t.csv", delimiter=",", skiprows=1, usecols=1)
    assert means[0] > means[1]


def test_a_lucky_seed_does_not_make_up_for_failed_ones():
    records = [record("b", 0.9, seed, log=0.9) for seed in range(3)]
    records += [
        record("a", 0.01, log=0.01),
        *(record("a", seed=s, status="failed") for s in (1, 2)),
    ]
    (case,) = cases(records)
    assert [runs.method for runs in case.ranking] == ["b", "a"]
    assert case.entries[0].score("error_log") > 0.9 and case.entries[0].seconds_to(0.1) is None


def test_a_failure_does_not_improve_a_published_benchmarks_mean():
    records = [record(problem="pinv"), record(problem="pinv", seed=1, status="failed")]
    assert summaries.own_scores(cases(records)).rows[0].cells[4] == "failed"


@pytest.mark.parametrize("damage", [{"scores": {}}, {"solve_seconds": -1}, {"history": 3}])
def test_one_bad_record_does_not_block_a_folder(tmp_path, damage):
    bad = record("a", 0.001)
    folder = stored(tmp_path / "r", [bad, record("b", 2.0, signature=(1.0,))])
    file = folder / "runs" / bad.identity.key / "record.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | damage))
    statuses = load_results(save(folder, out=tmp_path / "r.zip")).status.tolist()
    assert statuses == ["failed", "ok"]
    assert report(folder).is_file()


@pytest.mark.parametrize(("coverage", "is_yardstick"), [(0.93, True), (0.03, False)])
def test_an_oracle_whose_bars_fail_is_no_yardstick(coverage, is_yardstick):
    told = record("oracle", 0.5, given=("prior",), converged=True)
    told.scores["coverage"] = coverage
    grouped = cases([told, record("a", 0.2)])
    assert bool(oracle.oracle_table(grouped).rows) == is_yardstick
    assert bool(oracle.saturation(grouped)) == is_yardstick != bool(oracle.doubts(grouped))


@pytest.mark.parametrize("sizes", [(4, 4, 4, 2, 2), (20, 1, 1), (10, 10, 1, 1, 1, 1, 1, 1)])
def test_intervals_cover_with_families_of_any_size(sizes):
    rng = np.random.default_rng(0)
    family = np.repeat(np.arange(len(sizes)), sizes)
    logarithms = rng.normal(size=(2000, len(sizes)))[:, family]
    logarithms += 0.3 * rng.normal(size=logarithms.shape)
    low, high = np.transpose([family_interval(np.exp(row), family) for row in logarithms])
    assert 0.935 < np.mean((low < 1) & (high > 1)) < 0.97


@pytest.mark.parametrize("shift", [0, 0.5, 5])
def test_families_of_equal_size_give_students_test(shift):
    logarithms = shift + np.array([-1, -0.3, 0, 0.4, 0.9])
    jackknife, student = Jackknife.of(np.exp(logarithms), "abcde"), ttest_1samp(logarithms, 0)
    assert jackknife.p_value == pytest.approx(student.pvalue, rel=1e-6)
    assert np.log(jackknife.interval) == pytest.approx(student.confidence_interval(), rel=1e-6)
