"""Entries, their checks, and the page that ranks them."""

import json
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import tomli_w
from playwright.sync_api import sync_playwright

from anisobench.bench import load_results, run
from anisobench.bench.leaderboard.entry import published_records, shipped_files
from anisobench.bench.leaderboard.page import leaderboard
from records import NASTY, tool
from support import ROOT, anisobench, plugin

DECLARED = {
    "suite": "v2-quick",
    "description": NASTY,
    "authors": "</small><script>alert(2)</script>",
    "link": 'https://example.org/"onmouseover="alert(3)',
    "inputs": [],
    "trained_on": "",
    "tuned_on": NASTY,
    "settings_tried": 12,
}


def entry(name="mine", change=lambda records: None, **declared):
    """The published records of adjoint, with 1.2 times their errors."""
    records = [
        record.model_dump(mode="json")
        for record in published_records("v2-quick")
        if record.identity.method == "adjoint"
    ]
    for record in records:
        record["scores"]["error"] *= 1.2
    change(records)
    with zipfile.ZipFile(f"{name}.zip", "w") as archive:
        archive.writestr("results.json", json.dumps({"format": 1, "records": records}))
    stated = {key: value for key, value in (DECLARED | declared).items() if value is not None}
    Path(f"{name}.toml").write_text(tomli_w.dumps(stated))
    return Path(f"{name}.toml")


def first(**values):
    return lambda records: records[0].update(values)


def first_identity(**values):
    return lambda records: records[0]["identity"].update(values)


@pytest.mark.parametrize(
    ("change", "declared", "cause"),
    [
        (list.pop, {}, "incomplete: it lacks 1 case(s), such as stripes-patches-2d"),
        (first(transient=True), {}, "--debug"),
        (first_identity(seed=4), {}, "not in the suite"),
        (lambda records: records.append(records[0]), {}, "several runs of one case"),
        (first_identity(method="other"), {}, "must hold one method"),
        (first(signature=[1.0]), {}, "signatures show other data"),
        (first(track="dense"), {}, "signatures show other data"),
        (lambda records: records[0]["scores"].update(error=-1), {}, "negative or not finite"),
        (first(given=["prior"], usual_inputs=["prior"]), {}, "took prior from the truth"),
        (first(trained_on="darcy"), {}, "trained on 'darcy'"),
        (first(), {"trained_on": "darcy"}, "training_seconds"),
        (first(settings_tried=40), {}, "40 settings tried"),
        (first_identity(options={"steps": 1}), {}, "tuning on the suite"),
        (first(), {"settings_tried": None}, "settings_tried: Field required"),
        (first(), {"suite": "smoke"}, "unknown suite"),
        (first(), {"link": "javascript:alert(1)"}, "link"),
    ],
)
def test_a_faulty_entry_is_refused_with_the_cause(here, change, declared, cause):
    status, said = anisobench("verify", entry("mine", change, **declared))
    assert status == 2 and cause in said


def test_damaged_files_and_taken_names_are_refused(here):
    assert anisobench("verify", entry()) == (
        0,
        "mine is a valid entry for v2-quick. Its runs: 11 ok.\n",
    )
    assert "is taken" in anisobench("verify", entry("fem"))[1]
    key = next(
        r for r in published_records("v2-quick") if r.identity.method == "adjoint"
    ).identity.key
    with zipfile.ZipFile("mine.zip", "a") as archive:
        archive.writestr(f"fields/{key}.npz", "no picture")
    assert "damaged" in anisobench("verify", "mine.zip")[1]
    Path("mine.zip").write_bytes(Path("fem.zip").read_bytes()[:900])
    assert "damaged" in anisobench("verify", "mine.toml")[1]
    Path("mine.zip").unlink()
    assert "no such file" in anisobench("verify", "mine.toml")[1]


def test_the_shipped_entries_are_valid_and_load_by_name():
    status, said = anisobench("verify")
    assert status == 0 and said.count("is a valid entry") == len(shipped_files()) > 0
    assert set(load_results("pcga").method) == {"pcga"}


@pytest.mark.slow
def test_a_run_becomes_an_entry_and_is_ranked_against_another(here):
    features = "features = ('isotropic',)\nsettings_tried = 12"
    command = ("run", "v1-quick", "--method", plugin("mine.py", members=features), "--out", "r")
    assert anisobench(*command, "--against", "pcga", "--no-report")[0] == 0
    ranking = pd.read_csv("r/ranking.csv").query("track == 'sparse'").set_index("method")
    assert ranking.settings_tried["mine"] == 12 and ranking.source["pcga"] == "pcga"
    declared = entry(suite="v1-quick")
    assert anisobench("save", "r", "-o", "mine.zip")[0] == anisobench("verify", declared)[0] == 0


@pytest.mark.slow
def test_the_pcga_example_beats_a_constant(here):
    method = f"{ROOT}/examples/pcga-plugin/anisobench_pcga.py:Pcga"
    how = {"options": {"pcga.components": 20, "pcga.vertices": 200}, "report": False}
    row = run(problems="aquifer-2d:instance=1001", methods=method, noise=0.005, **how).iloc[0]
    assert row.error < 0.6 * row.error_constant


@pytest.mark.slow
def test_the_page_sorts_and_filters_and_an_entrys_text_stays_text(here):
    Path("page.html").write_text(leaderboard([entry(), entry("aided", inputs=["prior"])]))
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=tool("chromium", "chromium-browser", "google-chrome")
        )
        page, trouble = browser.new_context(offline=True).new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog))
        page.goto(f"file://{here}/page.html")
        assert page.locator("section:visible").count() > 5
        page.select_option("[name=track]", "partial")
        assert page.locator("section:visible h2").first.inner_text() == "v2: the partial track"
        page.select_option("[name=suite]", "v2-quick")
        board = page.locator("section:visible")

        def methods(section=0):
            rows = board.locator("tbody").nth(section).locator("[data-method]")
            return [row.get_attribute("data-method") for row in rows.all()]

        by_score = methods()
        assert board.count() == 1 and by_score[:2] == ["adjoint", "mine"]
        assert methods(1) == ["aided"]
        row = board.locator("[data-method=mine]")
        assert row.inner_text().count(NASTY) == 2 and DECLARED["authors"] in row.inner_text()
        assert row.locator("a").get_attribute("href") == DECLARED["link"]
        row.locator("a").hover()
        board.get_by_role("button", name="Method").click()
        assert methods() == sorted(by_score)
        board.get_by_role("button", name="CPU seconds").click()
        assert methods()[0] == "fem"
        for _ in range(2):
            board.get_by_role("button", name="L2 error").click()
        assert methods() == by_score[::-1]
        page.select_option("[name=suite]", "v1")
        assert board.count() == 0 and page.locator("#nothing").is_visible()
        assert not trouble and page.locator("img").count() == 0


@pytest.mark.slow
def test_the_board_of_v2_ranks_as_its_report_does_though_entries_skip_cases():
    page = leaderboard(shipped_files())
    boards = dict(
        re.findall(r'data-suite="v2" data-track="(\w+)">(.*?)</section>', page, re.DOTALL)
    )
    assert set(boards) == {"dense", "images", "partial", "sparse"}
    assert "36 of 48" in boards["partial"] and "8 of 9" in boards["sparse"]
    ratios = re.findall(r"[\d.]+ \([\d.]+ to [\d.]+\)", "".join(boards.values()))
    report = (ROOT / "reports/v2/report.md").read_text()
    assert len(ratios) > 60 and [ratio for ratio in ratios if ratio not in report] == []
