"""Ranking against others' records, and the file that holds them."""

import hashlib
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from anisobench.bench import run, save
from anisobench.bench.execute.ground_truth import GroundTruth
from anisobench.bench.leaderboard.entry import published_records, published_suites
from anisobench.bench.plan.request import Request
from anisobench.bench.published.baselines import Baseline, compared
from anisobench.bench.published.bundle import Bundle, write_bundle
from anisobench.bench.store.folder import Store
from anisobench.bench.store.provenance import same_data, signature
from anisobench.problems import get_problem
from records import record, stored
from support import ROOT, TINY, anisobench, plugin, with_values

OTHER = "dirichlet-2d-poly:boundary=40,interior=100"


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    root = tmp_path_factory.mktemp("theirs")
    methods = [plugin(root / "rival.py"), plugin(root / "mine.py", "level = 1.0")]
    run(problems=TINY, methods=methods, noise=0.01, out=root / "r", report=False, quiet=True)
    return save(root / "r", out=root / "colleague.zip")


@pytest.mark.slow
def test_a_saved_file_ranks_beside_your_runs_on_the_cases_that_it_covers(here, theirs):
    mine = plugin("mine.py", "level = 50.0")
    command = (
        "--problem",
        TINY,
        "--problem",
        OTHER,
        "--noise",
        0.01,
        "--method",
        mine,
        "--out",
        "r",
    )
    status, said = anisobench("run", *command, "--against", theirs)
    assert status == 0 and "cover 1 of your 2 cases" in said and "~0.0" in said
    table = pd.read_csv("r/ranking.csv")
    assert list(table.method) == ["rival", "mine (colleague)", "mine"] and set(table.cases) == {1}
    assert list(table.source.fillna("")) == ["colleague", "colleague", ""]
    assert set(pd.read_csv("r/results.csv").method) == {"mine"}
    assert "calibration run" in Path("r/report.html").read_text()
    assert anisobench("report", "r")[0] == 0 and pd.read_csv("r/ranking.csv").equals(table)
    assert anisobench("report", "r", "--against", "none")[0] == 0
    assert pd.read_csv("r/ranking.csv").empty
    assert anisobench("report", "r", "--against", theirs.parent / "r", "-o", "again")[0] == 0
    assert pd.read_csv("again/ranking.csv").score.tolist() == table.score.tolist()


def test_the_file_holds_small_true_pictures_and_no_paths(theirs):
    bundle, store = Bundle(theirs), Store(theirs.parent / "r")
    one = bundle.records()[0][0]
    small, whole = bundle.fields(one), store.fields(one)
    assert small["error"] == pytest.approx(whole["error"][::2, ::2], abs=2e-3)
    with zipfile.ZipFile(theirs) as archive:
        assert str(theirs.parent).encode() not in archive.read("results.json")


def test_a_signature_bears_rounding_and_sees_another_draw_or_truth():
    problem = get_problem("neumann-2d-poly:interior=2000")
    data, truth = problem.sample(5e-4), GroundTruth(problem).coarse.truth
    own, values = signature(data, truth), data.readings().value
    jitter = 1 + 1e-6 * np.random.default_rng(0).normal(size=(2, len(values)))
    assert same_data(own, signature(with_values(data, values * jitter[0]), truth * jitter[1, 0]))
    noise = values - problem.sample().readings().value
    moved = replace(data.readings(), sensors=data.readings().sensors[:, ::-1])
    for other in (
        signature(with_values(data, values - 2 * noise), truth),
        signature(with_values(data, values * 1.001), truth),
        signature(replace(data, measurements=moved), truth),
        signature(data, truth[::-1]),
        (),
    ):
        assert not same_data(own, other)


def test_records_of_other_data_are_not_used_and_seconds_are_scaled(here):
    def made(method, last, calibration):
        signatures = {"p": (1.0, 2.0), "q": (1.0, last)}
        return [
            record(method, problem=name, signature=values, calibration_seconds=calibration)
            for name, values in signatures.items()
        ]

    rival = Baseline.named(stored(here / "theirs", made("b", 2.001, 0.1)))
    result = compared(made("a", 2.0, 0.3), [rival])
    (shown,) = result.shown
    assert shown.record.identity.problem == "p" and "not used on q" in result.notes[0]
    assert shown.record.solve_seconds == pytest.approx(12) and "times 3.00" in result.notes[1]


@pytest.mark.parametrize("status", ["skipped", "failed"])
def test_a_case_that_the_others_did_not_finish_stays_in_the_ranking(here, status):
    theirs = [record("b", problem="p", signature=(1.0,)), record("b", problem="q", status=status)]
    rival = Baseline.named(stored(here / "theirs", theirs))
    result = compared([record("a", problem=name, signature=(1.0,)) for name in "pq"], [rival])
    assert sorted(own.record.status for own in result.shown) == sorted(["ok", status])
    assert len(result.notes) == 1 and "were made at" in result.notes[0]
    assert not compared([record("a", problem=n, signature=(2.0,)) for n in "pq"], [rival]).shown


def test_each_version_has_rows_of_its_own_and_a_note_travels_with_them(here):
    folders = [
        stored(
            here / f"v{n}", [record("b", 0.1 * n, options={"n": n}, version=n, signature=(1.0,))]
        )
        for n in (1, 2)
    ]
    write_bundle([Store(folder) for folder in folders], here / "both.zip", ["Corrected."])
    result = compared([record("a", signature=(1.0,))], [Baseline.named(here / "both.zip")])
    errors = {own.record.identity.method: own.record.scores["error"] for own in result.shown}
    assert errors == {"b (version 1)": 0.1, "b": 0.2} and "Corrected." in result.notes


def test_what_cannot_be_compared_with_is_refused_before_any_work(here, theirs):
    with zipfile.ZipFile("newer.zip", "w") as archive:
        archive.writestr("results.json", json.dumps({"format": 2}))
    Path("cut.zip").write_bytes(theirs.read_bytes()[:500])
    for against, cause in (
        ("publishd", "give 'published', a result folder"),
        ("published", "Run the suite v2-quick"),
        (theirs, f"It has, for example, {TINY}"),
        ("newer.zip", "upgrade"),
        ("cut.zip", "is damaged"),
        (ROOT / "reports/examples", "use --against published"),
    ):
        status, said = anisobench("run", "--problem", OTHER, "--against", against, "--out", "r")
        assert status == 2 and cause in said and not Path("r").exists()


def cells_of(suite):
    return {job.identity.cell for job in Request(suite).jobs()}


@pytest.mark.slow
@pytest.mark.parametrize("suite", published_suites())
def test_the_published_records_are_all_of_their_suite(suite):
    records = published_records(suite)
    assert {own.identity.cell for own in records} == cells_of(suite)
    assert all(own.commit.isalnum() and own.hardware for own in records)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_the_quick_suite_is_a_part_of_the_one_for_development(version):
    assert cells_of(f"{version}-quick") < cells_of(f"{version}-dev")


def test_what_ships_is_small():
    assert published_suites()[0] == "v2"
    assert sum(file.stat().st_size for file in ROOT.glob("bench/published/**/*.zip")) < 12e6


@pytest.mark.slow
def test_the_cases_of_v1_never_change():
    runs = [job.identity for job in Request("v1").jobs()]
    cases = sorted({(run.problem, run.noise, run.seed) for run in runs})
    assert hashlib.sha256(repr(cases).encode()).hexdigest()[:16] == "a458c9e3d1b8de16"


@pytest.mark.parametrize("name", ["v1", "v1-quick"])
def test_the_faulty_records_of_fem_p2_are_withdrawn(name):
    bundle = Bundle(ROOT / f"bench/published/{name}.zip")
    records = [own for own in bundle.records()[0] if own.identity.method == "fem-p2"]
    assert {own.version for own in records} == {2} and "withdrawn" in bundle.notes[0]
    assert not any("broke down" in own.reason for own in records)


@pytest.mark.slow
def test_v2_quick_ranks_a_plugin_against_the_oracle(here):
    command = ("run", "v2-quick", "--method", plugin("mine.py"), "--against", "published")
    status, said = anisobench(*command, "--no-report")
    assert status == 0 and "not used" not in said and "Error over the oracle's" in said
    table = pd.read_csv("results/v2-quick/ranking.csv").set_index("method")
    assert set(table.track) == {"partial"} and table.section["oracle"] == "given"
    assert table.score.idxmax() == "mine" and table.section["mine"] == "ranked"


@pytest.mark.slow
def test_todays_data_are_those_of_the_published_records(here):
    command = ("run", "v1-quick", "--method", plugin("mine.py"), "--against", "published")
    status, said = anisobench(*command)
    assert status == 0 and "not used" not in said
    assert 'darcy if it added ["isotropic"] to its features' in said
    table = pd.read_csv("results/v1-quick/ranking.csv")
    ranked = table[(table.track == "dense") & (table.section == "ranked")]
    assert ranked.method.iloc[-1] == "mine" and {"adjoint", "fem", "mls-dnn"} < set(ranked.method)
    assert set(table.cases_in_track) == {5}
    assert len(list(Path("results/v1-quick/figures").glob("fields-*.png"))) == 10
