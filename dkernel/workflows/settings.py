"""Reading TOML files into checked objects, with one plain message for whatever is wrong."""

import dataclasses
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError

from dkernel.errors import InputError, suggest

T = TypeVar("T")


def read_toml(path: Path, role: str) -> dict[str, Any]:
    """The content of a TOML file; `role` says in errors what the file is for."""
    try:
        return tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"The {role} {path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise InputError(f"The {role} {path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The {role} {path} is not valid TOML: {error}. Text needs quotes.") from None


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
