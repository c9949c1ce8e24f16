"""Reading TOML files into checked objects, with one plain message for whatever is wrong."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError

from dkernel.errors import InputError, suggest
from dkernel.readers.containers.text import decode, looks_garbled

T = TypeVar("T")

_PATH_KEYS = r"store|output|inbox|archive|\w*(?:path|folder|directory|file)s?"
_STRING = r"\"[^\"\n]*\"|'[^'\n]*'"
_TOKEN = re.compile(
    rf"(?P<key>^[ \t]*(?:\w+\.)*(?:{_PATH_KEYS})[ \t]*=[ \t]*)(?!\"\"\"|\'\'\')"
    rf"(?P<path>{_STRING}|\[(?:\s*(?:{_STRING})\s*,?)*\s*\])"
    r"|\"\"\"(?s:\\.|.)*?\"\"\"|\'\'\'(?s:.)*?\'\'\'|\"(?:\\.|[^\"\\\n])*\"|'[^'\n]*'|#.*|\xa0",
    re.MULTILINE,
)


def read_toml(path: Path, role: str) -> dict[str, Any]:
    """The content of a TOML file; `role` says in errors what the file is for."""
    try:
        text, is_legacy = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"The {role} {path} cannot be read: {error.strerror}. Check the path.") from None
    text = _TOKEN.sub(_portable, re.sub(r"\r\n?", "\n", text))
    if is_legacy and looks_garbled(text):
        raise InputError(f"The {role} {path} is neither Unicode nor Windows-1252 text. Save it as UTF-8.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The {role} {path} is not valid TOML: {error}. Text needs straight quotes.") from None


def _portable(token: re.Match[str]) -> str:
    """Drop a comment, whatever its code page, and turn the backslashes of a Windows path into slashes."""
    if token["path"] is None:
        return " " if token[0] == "\xa0" or token[0].startswith("#") else token[0]
    # TOML would read the \n of "runs\new" as a line break, which no path has.
    slashed = re.sub(r"\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})\\?", "/", token["path"])
    if os.name != "nt" and (drive := re.search(r"""["']([A-Za-z]:/[^"']*)""", slashed)):
        raise InputError(f"{drive[1]} is on a Windows drive. Give the path on this machine, or from the file's folder.")
    return token["key"] + slashed


def build(cls: type[T], values: Mapping[str, Any], section: str = "") -> T:
    """An instance of a pydantic model or a dataclass, from the table `section` of a file."""
    _check_keys(cls, values, section)
    try:
        return TypeAdapter(cls).validate_python(values)
    except ValidationError as error:
        problem = error.errors()[0]
    # pydantic lists the member of a union that it tried after the key; users wrote only the key.
    keys, table = [section] if section else [], values
    for part in map(str, problem["loc"]):
        if isinstance(table, Mapping) and (part in table or problem["type"] == "missing"):
            keys.append(part)
            table = table.get(part, {})
    key = ".".join(keys)
    if problem["type"] == "missing":
        raise InputError(f'The key {key!r} is missing. Add a line such as {keys[-1]} = "...".')
    if problem["type"] == "value_error":
        raise InputError(f"{key}{': ' * bool(key)}{problem['ctx']['error']}")
    expected = problem["msg"].replace("Input should", "should").replace("valid tuple", "list, in square brackets")
    raise InputError(f"{key} {expected}, got {problem['input']!r}.")


def _check_keys(cls: type, values: Mapping[str, Any], section: str) -> None:
    fields = _fields(cls)
    for key, value in values.items():
        name = f"{section}.{key}" if section else key
        if key not in fields:
            homes = [table for table, inner in fields.items() if key in _fields(inner)]
            raise InputError(f"Unknown key {name!r}. {_hint(key, fields, homes)}")
        if isinstance(value, Mapping) and _fields(fields[key]):
            _check_keys(fields[key], value, name)


def _hint(key: str, fields: Iterable[str], homes: list[str]) -> str:
    return f"It belongs under [{homes[0]}]." if homes else suggest(key, fields)


def _fields(cls: Any) -> dict[str, Any]:
    if isinstance(cls, type) and issubclass(cls, BaseModel):
        return {name: field.annotation for name, field in cls.model_fields.items()}
    return {field.name: field.type for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
