"""What makes the ranking fair, and the files that hold it."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from anisobench.bench import report
from anisobench.bench.reporting.cases import cases
from anisobench.bench.reporting.ranking import standings
from anisobench.bench.reporting.tables import rankings
from records import record, stored, tool


def runs(errors, **values):
    """``errors``: by method, one for each of the problems p0, p1, ..., or a status."""
    return [
        record(method, problem=f"p{n}", **values | {"status" if isinstance(e, str) else "error": e})
        for method, row in errors.items()
        for n, e in enumerate(row)
    ]


def ranked(records):
    return {(own.track, own.method): own for own in standings(cases(records))}


def test_a_score_is_the_geometric_mean_of_the_error_over_the_best():
    found = ranked(runs({"a": [0.1, 0.02, 1e-3], "b": [0.4, 0.01, 1e-3]}))
    assert [own.score() for own in found.values()] == pytest.approx([2 ** (1 / 3), 4 ** (1 / 3)])
    exact = ranked(runs({"a": [1e-12], "b": [1e-8], "c": [1e-3]}, noise=0.0))
    assert [own.score() for own in exact.values()] == pytest.approx([1, 1, 1e4])


@pytest.mark.parametrize("status", ["failed", "timeout"])
def test_a_failure_costs_as_much_as_the_best_constant(status):
    found = ranked(runs({"steady": [0.1, 0.1], "fragile": [0.05, status]}, log=0.3))
    assert [method for _, method in found] == ["steady", "fragile"]
    fragile = found["dense", "fragile"]
    assert fragile.ratios["error"] == pytest.approx([1, 6]) and fragile.failed == 1
    assert fragile.ratios["error_log"] == pytest.approx([1, 3])


def test_a_failure_gains_nothing_where_the_truth_is_constant():
    good, bad = runs({"good": [0.01], "bad": ["failed"]})
    good = good.model_copy(update={"scores": {"error": 0.01, "error_constant": 0.0}})
    assert ranked([good, bad])["dense", "bad"].score() == pytest.approx(100)


def test_those_that_skip_or_get_the_truth_stand_apart_and_move_no_score():
    plain = runs({"a": [0.1, 0.2], "b": [0.3, 0.1]})
    others = runs({"choosy": [0.01, "skipped"], "absent": [0.01]})
    others += runs({"aided": [0.001, 0.001]}, given=("boundary-tensor",))
    before, after = ranked(plain), ranked(plain + others)
    assert [own.section for own in after.values()] == [*["ranked"] * 2, *["partial"] * 2, "given"]
    assert all(after[key].score() == own.score() for key, own in before.items())
    assert after["dense", "choosy"].score() == pytest.approx(0.1)
    latex = rankings.ranking(list(after.values())).latex()
    order = [
        latex.index(word) for word in ("b &", "skip part", "choosy", "from the truth", "aided")
    ]
    assert order == sorted(order)
    unaided, aided = rankings.families(list(after.values()))
    assert "aided" not in unaided.header and aided.header[2:] == ("aided",)


def test_tracks_are_ranked_apart_in_old_records_too():
    sparse = [record(m, e, problem="darcy:instance=3") for m, e in (("a", 0.4), ("b", 0.1))]
    found = ranked(runs({"a": [0.1], "b": [0.2]}) + sparse)
    assert list(found) == [("dense", "a"), ("dense", "b"), ("sparse", "b"), ("sparse", "a")]


def test_the_unseen_families_are_ranked_apart():
    errors = (("a", 0.4), ("b", 0.1))
    developed = [record(m, e, problem="crystals-2d:instance=1000") for m, e in errors]
    assert {track for track, _ in ranked(developed)} == {"dense"}
    unseen = [record(m, e, problem="crystals-2d:instance=2003") for m, e in errors]
    found = ranked(runs({"a": [0.1], "b": [0.2]}) + unseen)
    assert [found[track, "a"].score() for track in ("dense", "unseen dense")] == [1, 4]


def test_the_two_errors_may_have_different_winners():
    records = [record("a", 0.1, log=0.4), record("b", 0.2, log=0.1)]
    l2, log = rankings.families(standings(cases(records)))[0].rows
    assert [[cell.strong for cell in row.cells[2:]] for row in (l2, log)] == [[1, 0], [0, 1]]


def test_the_interval_is_that_of_a_mean_of_logarithms():
    logs = np.random.default_rng(0).normal(2, 0.4, 200)
    found = ranked(runs({"best": [0.001] * 200, "other": 0.001 * np.exp(logs)}))
    expected = logs.mean() + 1.96 * logs.std() / 200**0.5 * np.array([-1, 1])
    assert np.log(found["dense", "other"].interval()) == pytest.approx(expected, abs=0.005)
    assert rankings.headline(list(found.values())).endswith("best ranks first of 2.")
    close = standings(cases(runs({"a": [0.1, 0.2, 0.1, 0.2], "b": [0.2, 0.1, 0.2, 0.15]})))
    assert "do not set it apart" in rankings.headline(close)


@pytest.mark.slow
def test_the_files_of_a_wide_ranking_fit_a_page(tmp_path):
    errors = {f"a-method-with-a-long-name-{m}": [0.1 * m + 0.1] * 13 for m in range(9)}
    records = runs(errors, trained_on="3,000 of darcy", training_seconds=600)
    folder = report(stored(tmp_path / "r", records)).parent
    table = pd.read_csv(folder / "ranking.csv")
    assert list(table.columns[:5]) == ["track", "method", "score", "low", "high"]
    assert table.score.tolist() == pytest.approx(range(1, 10)) and set(table.training_seconds) == {
        600
    }
    assert "3,000 of darcy (10 min)" in (folder / "tables/ranking.tex").read_text()
    body = r"\input{tables/families}\newpage\input{tables/ranking}"
    for packages in ("booktabs", "booktabs,graphicx"):
        (folder / "main.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}{body}\end{{document}}"
        )
        command = [tool("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "main.tex"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout


@pytest.mark.parametrize(("count", "note"), [(14, ""), (16, "room for only 14 of the 16 methods.")])
def test_the_errors_by_family_say_when_methods_are_left_out(count, note):
    table, _ = rankings.families(standings(cases([record(f"m{i}") for i in range(count)])))
    assert len(table.header) == 2 + 14
    assert table.caption.partition("There is ")[2] == note
