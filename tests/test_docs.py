"""The manual's commands and snippets, run in order. Those marked slow are only planned."""

import re
import shlex
from itertools import takewhile
from pathlib import Path

import pandas as pd
import pytest

from anisobench.bench.plan.request import Request
from anisobench.bench.reporting.capabilities import capabilities
from anisobench.methods import get_method
from support import ROOT, anisobench

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- slow -->\n)?```(sh|python|toml)\n(.*?)```", re.DOTALL)
RATIO = re.compile(r"[\d.]+ \([\d.]+ to [\d.]+\)")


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


def test_the_report_of_partial_holds_what_make_bench_runs():
    runs = pd.read_csv(ROOT / "reports/partial/results.csv")
    shown = set(zip(runs.problem, runs.noise, runs.method, runs.version))
    planned = [(job.identity, job.version) for job in Request().jobs()]
    assert shown == {(run.problem, run.noise, run.method, version) for run, version in planned}


def test_the_readme_ranks_as_the_report_of_v2_does():
    def table(text, start):
        lines = text[text.index(start) :].split("\n\n")[0].splitlines()
        header, _, *rows = ([cell.strip(" `") for cell in own.split("|")[1:-1]] for own in lines)
        return [dict(zip(header, row, strict=True)) for row in rows]

    readme, report = PAGES[0].read_text(), (ROOT / "reports/v2/report.md").read_text()
    ranking = table(report, "| Method | L2 score")
    start = [row["Method"] for row in ranking].index("*The partial track*") + 1
    ranked = takewhile(lambda row: row["L2 score"], ranking[start:])
    over_oracle = table(report, "| Family | Cases | Oracle's error")[-1]
    assert [list(row.values())[:4] for row in table(readme, "| Method | Score")] == [
        [row["Method"], row["L2 score"], over_oracle[row["Method"]], row["CPU seconds"]]
        for row in ranked
    ]
    assert set(RATIO.findall(readme)) <= set(RATIO.findall(report))
    assert len(readme.splitlines()) <= 100


def test_the_ratios_on_the_page_of_the_study_are_those_of_its_report():
    quoted = set(RATIO.findall((ROOT / "docs/which-method-wins.md").read_text()))
    assert quoted and quoted <= set(RATIO.findall((ROOT / "reports/study/report.md").read_text()))


def test_the_table_of_capabilities_is_the_methods_own():
    methods = [get_method(name) for name in ("adjoint", "hybrid", "gp", "mls-dnn", "pinn", "fem")]
    table = capabilities(methods)
    assert table.markdown() in (ROOT / "docs/choose-a-method.md").read_text()
    status, said = anisobench("list", "capabilities")
    assert status == 0 and all(row.cells[0] in said for row in table.rows)
