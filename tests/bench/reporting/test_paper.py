"""Reports to order, the test of significance, and the tables and figures for a paper."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from anisobench.bench import compare, figure, load_results, report, save, table
from anisobench.bench.execute.ground_truth import GroundTruth
from anisobench.bench.leaderboard.entry import published_records
from anisobench.bench.paper import curves
from anisobench.bench.paper.series import by_method, by_noise, by_parameter, series
from anisobench.bench.published.baselines import Baseline, compared
from anisobench.bench.published.bundle import write_bundle
from anisobench.bench.reporting.cases import cases
from anisobench.bench.reporting.figures import fields, gallery, rankings, style
from anisobench.bench.reporting.ranking import standings
from anisobench.bench.reporting.tables import rankings as ranking_tables
from anisobench.bench.store.folder import Store
from anisobench.methods import Reconstruction
from anisobench.problems import InputError, get_problem
from records import NASTY, record, stored, tool
from support import anisobench

METHODS = ["mine[w=1]", "mine[w=4]", "mine[w=16]", "adjoint", "pinn", NASTY]


def study_records():
    rng = np.random.default_rng(0)
    return [
        record(
            method,
            (1 + place) * np.sqrt(noise) * rng.uniform(0.08, 0.12),
            seed,
            noise,
            cpu_seconds=rng.uniform(3, 9),
            given=("boundary-tensor",) * (method == "pinn"),
            signature=(1.0,),
        )
        for place, method in enumerate(METHODS)
        for noise in (0.001, 0.01, 0.1)
        for seed in range(3)
    ]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    problem = get_problem("neumann-2d-partial")
    pictures = GroundTruth(problem).fields(Reconstruction(lambda at: 1.1 * problem.tensor(at)))
    return stored(tmp_path_factory.mktemp("study"), study_records(), pictures)


@pytest.mark.parametrize(
    ("problem", "seed", "over"),
    [("f{}", 0, "families"), ("f:instance={}", 0, "problems"), ("f", None, "seeds")],
)
def test_the_p_value_and_the_interval_are_those_of_a_paired_t_test(here, problem, seed, over):
    errors = np.random.default_rng(1).lognormal([[-3], [-2.7]], 0.3, (2, 6))
    records = [
        record(method, error, i if seed is None else seed, problem=problem.format(i))
        for method, own in zip("ab", errors)
        for i, error in enumerate(own)
    ]
    row = compare(stored("r", records), "a", "b").iloc[0]
    test = stats.ttest_rel(*np.log(errors))
    assert row.over == over and row.p_value == pytest.approx(test.pvalue)
    assert [row.low, row.high] == pytest.approx(np.exp(test.confidence_interval()))
    assert row.wins == (1 if over == "seeds" else np.sum(errors[0] < errors[1]))


def test_compare_pairs_the_same_data_only_and_gives_each_family(here):
    records = [record("a", 0.1, problem=p) for p in "pq"] + [record("a", 1e-6, seed=1)]
    records += [record("b", 0.2, problem="p"), record("b", problem="q", status="failed")]
    rows = compare(stored("r", records), "a", "b").set_index("family")
    assert rows.ratio["p"] == pytest.approx(0.5) and rows.ratio["q"] == pytest.approx(0.1 / 0.6)
    assert "with 1 failed run counted" in anisobench("compare", "r", "a", "b")[1]
    assert rows.p_value.isna().all() and "A test takes 3" in anisobench("compare", "r", "a", "b")[1]


def test_compare_finds_a_method_in_the_published_records(here):
    published = published_records("v2-quick")
    copies = [
        record(
            "mine",
            2 * r.scores["error"],
            0,
            r.identity.noise,
            r.identity.problem,
            track=r.track,
            signature=r.signature,
        )
        for r in published
        if r.identity.method == "adjoint"
    ]
    row = compare(stored("r", copies), "mine", "adjoint").iloc[0]
    assert (row.ratio, row.losses, row.over) == (pytest.approx(2), 11, "families")


def test_the_table_by_noise_has_the_means_and_deviations_of_the_results(study, here):
    table("noise", study, columns=["cpu_seconds"], methods=["pinn", "mine"], out="t.csv")
    shown = pd.read_csv("t.csv", index_col=0)
    assert list(shown.index) == ["pinn*", "mine[w=1]", "mine[w=4]", "mine[w=16]"]
    expected = load_results(study).query("noise == 0.01").groupby("method").cpu_seconds
    assert shown["1%"]["mine[w=4]"] == pytest.approx(expected.mean()["mine[w=4]"])
    assert shown["1%, deviation"]["pinn*"] == pytest.approx(expected.std()["pinn"])


def test_means_rest_on_common_problems_and_a_failure_is_no_gain():
    records = [record(m, 0.1, noise=n) for m in "ab" for n in (0.01, 0.1)]
    records += [record("a", 1e-5, problem="easy"), record("b", seed=1, status="failed")]
    found = series(cases(records), "error", by_noise)
    assert found.points["a"][0.01].mean == 0.1 and found.points["b"][0.01].mean == pytest.approx(
        0.35
    )
    assert "leaves out 1." in " ".join(found.notes)


def test_figures_show_the_numbers_of_the_tables():
    records = [r for r in study_records() if r.identity.noise == 0.01]
    styles = style.line_styles(records)
    found = series(cases(records), "error", by_method)
    lines = curves.against_time(found, styles, 3.15).axes[0].lines
    seconds = series(cases(records), "cpu_seconds", by_method)
    ends = [(seconds.points[m][None].mean, found.points[m][None].mean) for m in found.points]
    assert np.array([line.get_xydata()[0] for line in lines[1::2]]) == pytest.approx(np.array(ends))
    assert [line.get_ydata()[-1] for line in lines[::2]] == pytest.approx([end[1] for end in ends])

    ranked = standings(cases(study_records()))
    dots = [
        line
        for line in rankings.overview(ranked, styles).axes[2].lines
        if line.get_markersize() > 10
    ]
    made = ranking_tables.ranking(ranked)
    in_table = [row.cells[made.header.index("CPU seconds")].value for row in made.rows]
    assert [10 ** dot.get_xdata()[0] for dot in dots] == pytest.approx(in_table)


def test_a_parameter_is_an_option_or_that_of_a_problem():
    records = study_records()
    found = series(cases(records), "error", by_parameter("w", records))
    assert found.axis == [1, 4, 16] and list(found.points["adjoint"]) == [None]
    records = [record("a", size, problem=f"p:hole={size},n=1") for size in (0.2, 0.4)]
    points = series(cases(records), "error", by_parameter("hole", records)).points["a"]
    assert {x: point.mean for x, point in points.items()} == {0.2: 0.2, 0.4: 0.4}


def test_published_times_are_cpu_seconds_scaled_by_cpu_seconds(here):
    theirs = record("b", cpu_seconds=2.0, signature=(1.0,), calibration_seconds=0.1)
    ours = record("a", signature=(1.0,), calibration_seconds=0.3)
    (shown,) = compared([ours], [Baseline.named(stored(here / "theirs", [theirs]))]).shown
    assert shown.record.solve_seconds == shown.record.processor_seconds == pytest.approx(6)
    assert shown.record.history[-1][1] == pytest.approx(6 * 3 / 4)


def test_variants_differ_in_colour_and_keep_it_when_chosen_or_renamed():
    records = [record(method) for method in METHODS]
    styles = style.line_styles(records, METHODS)
    assert len({own.colour for own in styles.values()}) == len(METHODS)
    renamed = [record(f"new {m}", renamed_from=m) for m in METHODS[2:4]]
    assert [*style.line_styles(renamed, METHODS).values()] == [styles[m] for m in METHODS[2:4]]


def test_many_variants_leave_room_for_the_main_baseline():
    records = [record(f"mine[w={w}]", 0.01 * w) for w in range(1, 9)]
    (case,) = cases([*records, record("adjoint", 0.2, source="published"), record("fem", 0.3)])
    assert {"adjoint", "fem", "mine[w=1]"} < {runs.method for runs in gallery._drawn(case)}


def test_fields_are_drawn_at_one_resolution_with_privileged_inputs_marked():
    def pictures(size):
        ones = np.ones((size, size, 3))
        return {"tensor": ones, "error": ones / 2, "domain": np.array([[0, 0], [1, 1]])}

    records = [record("a"), record("b", given=("prior",))]
    runs = {entry.method: entry for entry in cases(records)[0].entries}
    drawn = fields.comparison(
        "", {"a": pictures(65), "b": pictures(33)}, style.line_styles(records), runs
    )
    assert {image.get_array().shape[1] for image in drawn.axes[0].images} == {33, 1}
    assert {"b*", "* Given the true prior."} < {text.get_text() for text in drawn.axes[0].texts}


@pytest.mark.parametrize(
    ("label", "is_yours"),
    [("fem-p2", False), ("fem-p2-completed", False), ("fem-paper", False), ("fem-mine", True)],
)
def test_a_variant_of_a_built_in_suite_is_not_called_the_users(label, is_yours):
    ranking = standings(cases([record("adjoint", 0.05), record(label, 0.1)]))
    assert (f"your method {label}" in ranking_tables.your_rank(ranking)) == is_yours


def test_a_report_to_order_and_its_memory(here):
    theirs = save(stored("theirs", [record("adjoint", 0.05, signature=(1.0,))]), out="theirs.zip")
    stored("r", [record(m, e, signature=(1.0,)) for m, e in (("x", 0.1), ("y", 0.2), ("z", 0.3))])
    order = ("--method", "y", "--method", "?", "--method", "adj*", "--name", "x=Ours")
    assert anisobench("report", "r", "--against", theirs, *order)[0] == 0
    assert list(pd.read_csv("r/tables/errors.csv").Method)[:4] == ["y", "Ours", "z", "adjoint"]
    assert list(pd.read_csv("r/results.csv").method) == ["x", "y", "z"]
    page = Path("r/report.md").read_text()
    assert "your method Ours ranks number 2 of 4. It has 2.00 times the error of adjoint" in page
    assert "adjoint" in table("ranking", "r") and "adjoint" not in table(
        "ranking", "r", against="none"
    )
    theirs.unlink()
    status, said = anisobench("report", "r")
    assert status == 0 and "can no longer be read" in said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("figure", "fields"), "Choose one with --problem and --noise"),
        (("figure", "nois"), "Did you mean: noise"),
        (("figure", "parameter"), "--parameter NAME"),
        (("figure", "parameter", "--parameter", "depth"), "unknown parameter"),
        (("figure", "noise", "--noise", "0.1"), "two values or more"),
        (("figure", "noise", "--noise", "0.5"), "The levels are"),
        (("figure", "noise", "--width", "wide"), "give column, page"),
        (("figure", "noise", "--column", "reason"), "unknown numeric column"),
        (("figure", "noise", "--problem", "q*"), "unknown problem"),
        (("figure", "noise", "--name", "pinn=adjoint"), "would be called"),
        (("figure", "fields", "--noise", "0.1", "--width", "column"), "do not fit"),
    ],
)
def test_a_wrong_order_is_refused_with_the_cause(study, here, arguments, cause):
    status, said = anisobench(*arguments, study, "-o", "f.pdf")
    assert status == 2 and cause in said and not Path("f.pdf").exists()


@pytest.mark.slow
def test_everything_fits_a_paper_with_two_columns(study, here):
    names = {
        "adjoint": "\N{GREEK SMALL LETTER LAMDA}-adjoint",
        "mine": "a rather long display name",
    }
    one_case = {"noise": [0.1], "methods": ["mine[w=1]", "pinn", NASTY]}
    floats = []
    for width, star in (("column", ""), ("page", "*")):
        figure("fields", study, out=f"fields-{width}.pdf", width=width, **one_case)
        for kind, parameter in (("noise", None), ("time", None), ("parameter", "w")):
            how = {"width": width, "names": names, "parameter": parameter}
            figure(kind, study, out=f"{kind}-{width}.pdf", **how)
        for file in Path().glob(f"*-{width}.pdf"):
            floats.append(rf"\begin{{figure{star}}}\includegraphics{{{file}}}\end{{figure{star}}}")
    table("noise", study, out="noise.tex", names=names, columns=["error", "cpu_seconds"])
    table("ranking", study, out="ranking.tex", names=names)
    assert anisobench("compare", study, "pinn", NASTY, "-o", "compare.tex")[0] == 0
    report(study, out="whole", noise=[0.1])
    for file in [*Path().glob("*.tex"), *Path("whole/tables").glob("*.tex")]:
        floats.append(rf"\begin{{table}}\input{{{file}}}\end{{table}}\clearpage")

    def complaints(body):
        head = r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}\begin{document}"
        Path("main.tex").write_text(head + "\n".join(body) + r"\end{document}")
        command = [tool("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "main.tex"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-2000:]
        return re.findall("Overfull.*|Float too large.*", done.stdout)

    assert len(floats) > 20 and complaints(floats) == []
    assert complaints([r"\begin{figure}\includegraphics{noise-page}\end{figure}"])


def test_compare_needs_two_whole_labels(study):
    for labels, cause in ((("mine", "pinn"), "whole label"), (("pinn", "pinn"), "twice")):
        with pytest.raises(InputError, match=cause):
            compare(study, *labels)


def test_a_name_for_one_point_of_a_grid_keeps_it_on_its_curve():
    records = [record("mine[w=1]"), record("Ours", renamed_from="mine[w=4]")]
    found = series(cases(records), "error", by_parameter("w", records))
    assert {method: sorted(points) for method, points in found.points.items()} == {"mine": [1, 4]}


def test_a_replaced_version_is_shown_only_on_request(here):
    folders = [
        stored(here / f"v{n}", [record(m, 0.1 * n, version=n, signature=(1.0,)) for m in "ab"])
        for n in (1, 2)
    ]
    write_bundle([Store(folder) for folder in folders], here / "both.zip")
    assert "(version" not in table("ranking", "both.zip")
    assert "a (version 1)" in table("ranking", "both.zip", methods=["a (version 1)", "b"])
