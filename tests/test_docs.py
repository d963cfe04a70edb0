"""The manual's commands and snippets, run in order. Those marked slow are only planned."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from support import ROOT, anisobench

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- slow -->\n)?```(sh|python|toml)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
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


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "reports").glob("*.md")]:
        for target in re.findall(r"\]\((?!https://)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_headline_table_shows_the_published_results():
    medians = (
        pd.concat(
            pd.read_csv(ROOT / "reports" / name / "results.csv") for name in ("partial", "hard")
        )
        .groupby(["problem", "noise", "method"])
        .error.median()
    )
    rows = re.findall(r"^\| `(\S+)` \| (\d+)% \| (.*) \|$", PAGES[0].read_text(), re.MULTILINE)
    assert rows
    for problem, noise, cells in rows:
        for method, cell in zip(("gp", "mls-dnn", "pinn", "fem"), cells.split(" | ")):
            assert cell.split()[0] == f"{medians[problem, int(noise) / 100, method]:.1e}"
