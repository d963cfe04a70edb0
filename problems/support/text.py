"""Reading text as people save it, and TOML files into checked records."""

import codecs
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from .errors import InputError, unknown_name

MAX_TOML_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, most_bytes: int) -> None:
    try:
        if not path.is_file():
            raise InputError(
                f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}"
            )
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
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


def read_toml(path: Path, kind: type[TableType]) -> TableType:
    require_file(path, MAX_TOML_BYTES)
    try:
        raw = path.read_bytes()
        text = raw.decode(encoding_of(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
        content = tomllib.loads("\n".join(text.replace("\xa0", " ").splitlines()))
        return kind(**content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = (
            " Write a Windows path in 'single quotes'."
            if "\\" in str(error) or "hex" in str(error)
            else ""
        )
        raise InputError(f"{path}: not valid TOML: {error}.{hint}") from None
    except ValidationError as error:
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        if first["type"] == "extra_forbidden":
            raise InputError(
                f"{path}: {unknown_name('key', str(first['loc'][-1]), _keys(kind))}"
            ) from None
        place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in first["loc"])
        raise InputError(f"{path}: {place}: {first['msg']}") from None


def _keys(kind: Any) -> list[str]:
    if isinstance(kind, type) and issubclass(kind, Table):
        nested = [key for field in kind.model_fields.values() for key in _keys(field.annotation)]
        return list(dict.fromkeys([*kind.model_fields, *nested]))
    return [key for argument in typing.get_args(kind) for key in _keys(argument)]
