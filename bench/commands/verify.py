"""``anisobench verify``"""

from pathlib import Path
from typing import Annotated

from typer import Argument


def verify(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="[NAME.toml]...", help="Default: every entry of the leaderboard."),
    ] = None,
) -> None:
    """Check that an entry is whole, honest in its declarations, and on the right data."""
    from ..leaderboard.entry import LeaderboardEntry, shipped_files

    for file in files or shipped_files():
        print(LeaderboardEntry.verified(file).summary)
