import csv
import shutil
import subprocess
from itertools import combinations

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from anisobench.bench import load_results, report
from anisobench.bench.execute.ground_truth import GroundTruth
from anisobench.bench.reporting.calibration import calibration_table, calibrations
from anisobench.bench.reporting.cases import cases, noise_curves
from anisobench.bench.reporting.figures import curves, style
from anisobench.bench.reporting.figures.fields import comparison
from anisobench.bench.reporting.tables import summaries
from anisobench.bench.reporting.tables.sweeps import sweeps
from anisobench.methods import Reconstruction
from anisobench.problems import get_problem
from records import NASTY, record, stored, tool
from support import ROOT, anisobench


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    problem = get_problem("neumann-2d-partial")
    fields = GroundTruth(problem).fields(
        Reconstruction(lambda at: 1.1 * problem.tensor(at), std=problem.tensor)
    )
    records = [
        record(method, size * noise * (1 + seed / 10), seed, noise, command="anisobench run '<b>'")
        for method, size in ((NASTY, 1.0), ("gp", 3.0))
        for noise in (0.01, 0.1)
        for seed in range(3)
    ]
    records.append(record("gp", problem="q", status="failed", reason=NASTY))
    return report(stored(tmp_path_factory.mktemp("report"), records, fields)).parent


@pytest.mark.parametrize(
    ("ours", "theirs", "winner"),
    [
        ([1, 2, 4], [1.2, 2.5, 4.9], "a"),  # the ranges overlap, but every pair agrees
        ([1, 1, 3], [2, 2, 1], None),
        ([1, 1], [9, 9], None),
        ([1, 1, 1], [1, 1, 1], None),
    ],
)
def test_a_winner_needs_the_paired_seeds(ours, theirs, winner):
    records = [
        record(m, e, s) for m, errors in (("a", ours), ("b", theirs)) for s, e in enumerate(errors)
    ]
    (case,) = cases(records)
    assert (case.winner and case.winner.method) == winner
    assert cases([*records, record("a", seed=9, status="failed")])[0].winner is None


def test_derived_figures():
    grouped = cases([record(error=noise**0.7, noise=noise) for noise in (1e-3, 0.1)])
    assert summaries.rates(grouped).rows[0].cells[3].value == pytest.approx(0.7)
    entry = grouped[0].entries[0]
    assert (
        entry.seconds_to(0.1) == 3.0 and entry.seconds_to(1e-3) is None
    )  # not the lucky first dip
    (sweep,) = sweeps(
        cases([record(f"a[w={w}]", w * n, problem=f"p:n={n}") for w in (2, 10) for n in (1, 3)])
    )
    assert sweep.csv() == "n,w 2,w 10\n1,2.0,10.0\n3,6.0,30.0\n"
    assert (sweep.rows[1].problem, sweep.rows[1].noise) == ("p:n=3", "1%")
    assert sweep.rows[1].method.split("\n") == ["a[w=2]", "a[w=10]"]


def test_a_sweep_of_layers_has_width_down_and_their_count_across():
    runs = [record(f"a[layers={n}x{width}]", n * width) for n in (4, 14) for width in (8, 16)]
    (sweep,) = sweeps(cases(runs))
    assert sweep.csv() == "layers width,count 4,count 14\n8,32.0,112.0\n16,64.0,224.0\n"
    (sweep,) = sweeps(cases([*runs, record("a[layers=12-8]")]))
    assert sweep.header == ["layers", "noise 1%"] and len(sweep.rows) == 5


def test_random_instances_alone_make_no_sweep():
    runs = [record(problem=f"p:instance={i}", noise=0.01 * i) for i in (1, 2)]
    assert not sweeps(cases(runs))
    runs = [record(f"a[w={w}]", problem=f"p:instance={i}") for i in (1, 2) for w in (1, 2)]
    assert [sweep.header for sweep in sweeps(cases(runs))] == [["instance", "w 1", "w 2"]]


@pytest.mark.parametrize(
    "label", ["m{}", "mls-dnn-paper-loss[gamma_a={}e-05]", "W" * 300 + "{}", NASTY + "{}"]
)
def test_labels_neither_overlap_nor_leave_a_figure(label):
    runs = [record(label.replace("{}", str(i)), noise=n) for i in range(6) for n in (0.01, 0.1)]
    grouped, line_styles = cases(runs), style.line_styles(runs)
    ones = np.ones((9, 9, 3))
    fields = {"tensor": ones, "error": ones / 2, "std": ones, "domain": np.array([[0, 0], [1, 1]])}
    with style.styled():
        for figure in (
            curves.histories(grouped[0], grouped[0].entries, line_styles),
            curves.against_noise("p", noise_curves(grouped)["p"], line_styles),
            comparison("p", dict.fromkeys(line_styles, fields), line_styles),
        ):
            figure.draw_without_rendering()
            legends = [text for legend in figure.legends for text in legend.get_texts()]
            texts = [*figure.texts, *figure.axes[0].texts, *legends]
            assert len({text.get_text() for text in texts}) > len(line_styles)
            boxes = [text.get_window_extent() for text in texts]
            assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
            assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_mixed_timings_are_flagged():
    assert summaries.warnings([record(), record("b")]) == []
    granted = [record(hardware={"processor": "x", "cores": cores}) for cores in (1, 2)]
    assert summaries.warnings(granted) == []
    assert "thread counts" in summaries.warnings([record(), record("b", threads=2)])[0]
    assert (
        "different machines"
        in summaries.warnings([record(), record("b", hardware={"processor": "x"})])[0]
    )


def test_folders_are_merged_without_mixing_different_runs(here):
    stored("one", [record("same"), record("tuned", options={"x": 1})])
    stored("two", [record("same"), record("same", seed=1), record("tuned", options={"x": 2})])
    assert anisobench("report", "one", "two")[0] == 0
    with open("report/results.csv") as file:
        assert [row["method"] for row in csv.DictReader(file)] == [
            "same",
            "same",
            "tuned (one)",
            "tuned (two)",
        ]
    assert anisobench("report", "report")[0] == 2


def test_labels_stay_text_in_csv_and_markdown(folder):
    for name, column in (("results.csv", "method"), ("tables/errors.csv", "Method")):
        with (folder / name).open() as file:
            assert next(csv.DictReader(file))[column] == f"'{NASTY}"
    from markdown_it import MarkdownIt

    rendered = MarkdownIt().enable("table").render((folder / "tables/errors.md").read_text())
    assert NASTY.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;") in rendered


def test_the_latex_compiles(folder, tmp_path):
    inputs = "\n\n".join(file.read_text() for file in folder.glob("tables/*.tex"))
    figure = next(folder.glob("figures/fields*1.pdf"))
    shutil.copy(figure, tmp_path / "figure.pdf")
    (tmp_path / "main.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs,graphicx}}\begin{{document}}{inputs}\includegraphics{{figure}}\end{{document}}"
    )
    done = subprocess.run(
        [tool("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "main.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:]


def test_the_page_works_offline_and_filters(folder, tmp_path):
    page_file = shutil.copy(folder / "report.html", tmp_path)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=tool("chromium", "chromium-browser", "google-chrome")
        )
        page, trouble, requests = browser.new_context(offline=True).new_page(), [], []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"file://{page_file}")
        assert f"{NASTY} ranks first" in page.inner_text("#answer") and folder.name in page.title()
        assert page.locator("table:visible").count() == 1 and page.locator("#ranking").is_visible()
        page.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
        assert (
            page.viewport_size["width"]
            == 1280
            == page.evaluate("document.documentElement.scrollWidth")
        )
        assert (
            page.evaluate("[...document.images].filter(image => image.naturalWidth > 300).length")
            == 6
        )
        rows = page.locator("#errors tbody tr:visible")
        assert rows.count() == 7
        page.select_option("[name=method]", NASTY)
        page.select_option("[name=noise]", "10%")
        assert [row.split("\t")[2] for row in rows.all_inner_texts()] == [
            NASTY,
            "best constant tensor",
        ]
        assert page.locator("figure:visible").count() == 4
        page.select_option("[name=problem]", "q")
        assert rows.count() == 0
        assert not trouble and [url for url in requests if not url.startswith("data:")] == [
            f"file://{page_file}"
        ]


def test_a_folder_in_format_1_opens_whole(tmp_path):
    """Stored by release 0.1. Never regenerate it: later releases must read it as it is."""
    folder = shutil.copytree(ROOT / "tests/format-1", tmp_path / "old")
    results = load_results(folder)
    assert list(results.status) == ["skipped", "ok"] and results.error[1] == pytest.approx(
        0.2, abs=0.1
    )
    assert len(list(report(folder).parent.glob("figures/fields-*.png"))) == 1


@pytest.mark.parametrize(
    ("exact", "noisy", "wins"), [(1e-3, 1.1e-3, 0), (1e-3, 3e-3, 1), (None, 1e-9, 0)]
)
def test_no_win_stands_where_noise_has_no_effect(exact, noisy, wins):
    records = [
        record(method, factor * error * (1 + seed / 100), seed, noise)
        for method, factor in (("a", 1), ("b", 10))
        for noise, error in ((0.0, exact), (0.1, noisy))
        for seed in range(3 if error else 0)
    ]
    grouped = cases(records)
    assert (grouped[-1].winner is not None) == wins
    assert ("noise has no effect" in summaries.headline(grouped)) != wins


def test_noise_has_an_effect_where_it_hands_the_lead_to_a_biased_method():
    errors = {
        ("biased", 0.0): 4e-3,
        ("biased", 0.1): 4e-3,
        ("sharp", 0.0): 1e-4,
        ("sharp", 0.1): 5e-3,
        ("run-on-exact-data-only", 0.0): 1e-9,
    }

    def noisy_case(errors):
        return cases([record(m, error, 0, noise) for (m, noise), error in errors.items()])[-1]

    assert not noisy_case(errors).ignores_noise
    assert noisy_case(errors | {("sharp", 0.0): 5e-3}).ignores_noise


def test_coverage_stands_beside_its_nominal_level():
    def covering(seed, share, details):
        plain = record(seed=seed, details=details)
        own = {"coverage": share, "coverage_80": share - 0.2, "coverage_50": 0.4, "half_width": 2}
        return plain.model_copy(update={"scores": plain.scores | own})

    caveat = {"rough_error_bars": "edges"}
    records = [covering(0, 0.9, {}), covering(1, 0.7, caveat), covering(2, 0.5, {}), record("b")]
    (row,) = calibration_table(calibrations(records)).rows
    assert " ".join(map(str, row.cells)) == "a 3 40.0% 50.0% 70.0% 50% 2.0 1 2 1"
