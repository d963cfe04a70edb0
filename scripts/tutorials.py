"""Runs the tutorials as a reader would, and puts their pictures and findings into the manual."""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from common import ROOT

BLOCK = re.compile(r"```(sh|python|toml)\n(.*?)```", re.DOTALL)
FINDINGS = re.compile(r"(```text\n).*?(```)", re.DOTALL)


def follow(text: str, folder: Path) -> str:
    """What the last command printed."""
    said = ""
    for language, block in BLOCK.findall(text):
        if language == "toml":
            (folder / block.split()[1]).write_text(block, "utf-8")
            continue
        commands = (
            [["-m", "anisobench.bench", *shlex.split(x)[1:]] for x in block.splitlines()]
            if language == "sh"
            else [["-c", block]]
        )
        for words in commands:
            done = subprocess.run(
                [sys.executable, *words], cwd=folder, check=True, stdout=subprocess.PIPE, text=True
            )
            said = done.stdout
    return said


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        said = "".join(
            textwrap.fill(line, 100, subsequent_indent="  ") + "\n"
            for line in follow(text, Path(scratch)).splitlines()
        )
        for picture in re.findall(r"\]\(([\w-]+\.png)\)", text):
            shutil.copyfile(Path(scratch) / picture, page.parent / picture)
    page.write_text(FINDINGS.sub(lambda found: found[1] + said + found[2], text), "utf-8")


if __name__ == "__main__":
    for tutorial in sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        refresh(tutorial)
