"""Taking the names of its author's folders out of a record that goes to others."""

import hashlib
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

_POSIX_START = r"file:/+|(?<![\w/\\.~)\]])(?:~\w*|\.\.?|[A-Za-z]:)?/(?!/)"
_WINDOWS_START = r"(?<!\w)[A-Za-z]:\\+|(?<![\w\\])\\{2,}"
_FOLDER = r"""[^/\\\s"'](?:(?:[^/\\\n"']|\b'\b)*[^/\\\s"'=:,;(\[])?(?<! [.~])(?<! \.\.)[/\\]+"""
"""It may hold spaces, but does not end in a sign after which another path could start."""
_FOLDERS = re.compile(rf"(?:{_POSIX_START}|{_WINDOWS_START})(?:{_FOLDER})+")


def _stand_in(folders: str) -> str:
    """Unequal folders keep unequal names, so that their runs are never taken for one."""
    return f"folder-{hashlib.sha256(folders.encode(errors='replace')).hexdigest()[:6]}/"


@lru_cache(maxsize=4096)
def without_folders(text: str) -> str:
    """Of each path that does not start in the working folder, only the last name stays."""
    home = os.path.expanduser("~")
    if len(Path(home).parts) > 1:  # its last name is the user's
        text = re.sub(rf"(?<![\w/]){re.escape(home)}(?![\w/\\-])", "~", text)
    return _FOLDERS.sub(lambda found: _stand_in(found[0]), text)


def anonymous(content: Any) -> Any:
    """Parsed JSON, `without_folders` in any of its keys and texts."""
    if isinstance(content, str):
        return without_folders(content)
    if isinstance(content, dict):
        return {without_folders(key): anonymous(value) for key, value in content.items()}
    return [anonymous(part) for part in content] if isinstance(content, list) else content
