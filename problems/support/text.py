"""Reading text as people save it, and TOML files into checked records."""

import codecs
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from .errors import InputError, unknown_name
from .outputs import note_input

MAX_TOML_BYTES = 1_000_000
_UNION_MEMBER = re.compile(r"str|int|float|constrained-\w+|_?[A-Z]\w+Table|.*\[.*\]")
"""pydantic names the alternative of a union as if it were a key."""
_CONTROL = re.compile(
    "[\\x00-\\x08\\x0b-\\x1f\\x7f-\\x9f\\u202a-\\u202e\\u2066-\\u2069\\ud800-\\udfff]"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, most_bytes: float) -> None:
    """Refuse an input that is missing, empty or too large, and guard it against being replaced."""
    try:
        if not path.is_file():
            raise InputError(
                f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}"
            )
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    note_input(path)
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    if size > most_bytes:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {most_bytes:,}")


def encoding_of(start: bytes) -> str:
    """From a file's first bytes. Names and numbers are ASCII, which all code pages agree on."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8-sig"


def decoded(path: Path) -> str:
    """The whole text, with plain line ends and spaces."""
    raw = path.read_bytes()
    text = raw.decode(encoding_of(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return "\n".join(text.replace("\xa0", " ").splitlines())


_TYPESET = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u03c0": "pi"})


def _as_text(value: object) -> object:
    is_plain = isinstance(value, int | float | str) and not isinstance(value, bool)
    return str(value).translate(_TYPESET) if is_plain else value


Formula = Annotated[str, BeforeValidator(_as_text)]


def as_choice(value: Any, annotation: Any) -> Any:
    """The word of a ``Literal`` that ``value`` spells, in any case; else ``value`` itself."""
    for choice in typing.get_args(annotation) if isinstance(value, str) else ():
        if not isinstance(choice, str):
            value = as_choice(value, choice)
        elif choice.lower() == value.strip().lower():
            return choice
    return value


class Table(BaseModel):
    """A table of a TOML file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _choices_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        return as_choice(value, cls.model_fields[info.field_name or ""].annotation)


TableType = TypeVar("TableType", bound=Table)


def load_toml(path: Path) -> dict[str, Any]:
    require_file(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(decoded(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:  # also for a number with thousands of digits
        backslash = "\\" in str(error) or "hex" in str(error)
        hint = " Write a Windows path in 'single quotes'." if backslash else ""
        raise InputError(f"{path}: not valid TOML: {error}.{hint}") from None


def validated(content: Mapping[str, Any], kind: type[TableType]) -> TableType:
    try:
        return kind(**content)
    except ValidationError as error:
        raise _explained(error, kind) from None


def _explained(error: ValidationError, kind: type[Table]) -> InputError:
    """An unknown key comes first, and of a union's complaints the one that got furthest."""
    first = min(error.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"])))
    keys = _keys(kind)
    path = [part for part in first["loc"] if not _UNION_MEMBER.fullmatch(str(part))]
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in path)
    if first["type"] != "extra_forbidden":
        return InputError(f"{place}: {first['msg'].removeprefix('Value error, ')}")
    name = str(first["loc"][-1])
    if name in keys:
        return InputError(
            f"{place}: the key '{name}' belongs elsewhere; is it under the wrong heading?"
        )
    return unknown_name("key", name, keys)


def read_toml(path: Path, kind: type[TableType]) -> TableType:
    content = load_toml(path)
    try:
        return validated(content, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _keys(kind: Any) -> list[str]:
    if isinstance(kind, type) and issubclass(kind, Table):
        nested = [key for field in kind.model_fields.values() for key in _keys(field.annotation)]
        return list(dict.fromkeys([*kind.model_fields, *nested]))
    return [key for argument in typing.get_args(kind) for key in _keys(argument)]


def printable(text: str) -> str:
    """With each character that would steer a terminal written as its escape. Line ends stay."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
