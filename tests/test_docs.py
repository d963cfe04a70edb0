"""The manual's commands and snippets, run in order. Those marked slow are only planned."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from anisobench.bench.plan.request import Request
from anisobench.bench.reporting.capabilities import capabilities
from anisobench.methods import get_method
from support import ROOT, anisobench

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- slow -->\n)?```(sh|python|toml)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name != "experiment-file.md"))
        for p in PAGES
        if BLOCK.search(p.read_text())
    ],
)
def test_commands_and_snippets_work(page, here):
    for slow, language, text in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\S+\.(py|toml))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        else:
            for program, *arguments in (
                shlex.split(line, comments=True) for line in text.splitlines()
            ):
                if program == "make":
                    assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
                    continue
                status, said = anisobench(*arguments, *(["--dry-run"] if slow else []))
                assert program == "anisobench" and status == 0, said
                assert page.parent.name != "tutorials" or "warning" not in said.lower(), said


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "reports").glob("*.md")]:
        for target in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_first_table_is_what_make_bench_gives():
    errors = (
        pd.read_csv(ROOT / "reports/partial/results.csv")
        .set_index(["problem", "noise", "method"])
        .error
    )
    planned = {(j.identity.problem, j.identity.noise, j.identity.method) for j in Request().jobs()}
    rows = re.findall(r"^\| `(\S+)` \| (\d+)% \| (.*) \|$", PAGES[0].read_text(), re.MULTILINE)
    shown = {
        (problem, int(noise) / 100, method): cell.split()[0]
        for problem, noise, cells in rows
        for method, cell in zip(
            ("mls-dnn", "fem", "pinn", "pinn-unaided", "oracle"), cells.split(" | ")
        )
        if cell.strip()
    }
    assert shown == {run: f"{errors[run]:.1e}" for run in planned}


def test_the_readme_compares_as_the_report_of_v2_quick_does():
    def table(text, header):
        lines = text[text.index(header) :].split("\n\n")[0].splitlines()
        return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]

    readme, report = PAGES[0].read_text(), (ROOT / "reports/v2-quick/report.md").read_text()
    header, *_, overall = table(report, "| Family | Cases | Oracle's error")
    shown = {method: ratio for method, ratio, _ in table(readme, "| Method | Error over")[2:]}
    assert shown == dict(zip(header[3:-1], overall[3:-1], strict=True))
    assert len(readme.splitlines()) <= 100


def test_the_ratios_on_the_page_of_the_study_are_those_of_its_report():
    ratio = re.compile(r"[\d.]+ \([\d.]+ to [\d.]+\)")
    quoted = set(ratio.findall((ROOT / "docs/which-method-wins.md").read_text()))
    assert quoted and quoted <= set(ratio.findall((ROOT / "reports/study/report.md").read_text()))


def test_the_table_of_capabilities_is_the_methods_own():
    methods = [get_method(name) for name in ("adjoint", "hybrid", "gp", "mls-dnn", "pinn", "fem")]
    table = capabilities(methods)
    assert table.markdown() in (ROOT / "docs/choose-a-method.md").read_text()
    status, said = anisobench("list", "capabilities")
    assert status == 0 and all(row.cells[0] in said for row in table.rows)
