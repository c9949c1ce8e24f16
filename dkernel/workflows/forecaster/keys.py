"""From a `Forecaster`'s keyword arguments to the tables of a job."""

from collections.abc import Mapping
from dataclasses import fields
from datetime import timedelta
from typing import Any

from pydantic_core import to_jsonable_python

from dkernel.errors import InputError, suggest
from dkernel.forecasting.kinds import KINDS, kind_class
from dkernel.job.data import Data
from dkernel.job.fields import Section
from dkernel.job.forecast import Backtest, Forecast
from dkernel.job.schema import Job
from dkernel.readers.options import ReadOptions, read_options
from dkernel.timegrid import DAY

OF_THE_SESSION = ("client", "progress", "workspace")
"""The arguments that say where the work is done, and are not saved."""

_OF_READING = ("timezone", "read")
_ROLES = ("load", "covariates", "meters")
_LISTS = ("covariates", "group_by", "quantiles", "exports", "days_off")
_TABLES: dict[str, type[Section]] = {"data": Data, "forecast": Forecast, "backtest": Backtest}


def job_tables(params: Mapping[str, Any]) -> dict[str, Any]:
    """Each argument that is not None under its table of the job file. The values are not checked."""
    given = {key: value for key, value in params.items() if key not in (*OF_THE_SESSION, *_OF_READING)}
    tables: dict[str, Any] = {name: _table(name, given.pop(name, None)) for name in (*_TABLES, "model")}
    kind = given.get("kind") or tables["model"].get("kind", "auto")
    homes = {"": ["seed", "batch_size"], **{name: list(section.model_fields) for name, section in _TABLES.items()}}
    homes["model"] = ["kind", *(field.name for field in fields(kind_class(kind)))]  # type: ignore[arg-type]
    for key, value in given.items():
        home = _home(key, homes, kind)
        if value is None:
            continue
        table = tables[home] if home else tables
        if key in table:
            raise InputError(f"{key} is given twice: on its own and in {home}. Keep one.")
        is_single = key in _LISTS and isinstance(value, str | float)
        table[key] = [value] if is_single else _builtin(value)
    return tables


def _home(key: str, homes: Mapping[str, list[str]], kind: str) -> str:
    found = [home for home, keys in homes.items() if key in keys]
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(f'{home}={{"{key}": ...}}' for home in found if home)
        raise InputError(f"{key} is a key of several tables for the kind {kind!r}. Write {choices}.")
    if key in Job.model_fields:
        raise InputError(f"{key} is for job files. A Forecaster keeps its own data, and `save` writes it to a folder.")
    if key in (field.name for field in fields(ReadOptions)):
        raise InputError(f'{key} says how to read a frame. Write read={{"load": {{"{key}": ...}}}}.')
    for other in KINDS:
        if key in (field.name for field in fields(kind_class(other))):  # type: ignore[arg-type]
            raise InputError(f"The kind {kind!r} has no parameter {key!r}. It goes with others, such as {other!r}.")
    known = [*_OF_READING, *OF_THE_SESSION, *(name for keys in homes.values() for name in keys)]
    raise InputError(f"Unknown argument {key!r}. {suggest(key, known)}")


def _table(name: str, keys: Any) -> dict[str, Any]:
    if keys is not None and not isinstance(keys, Mapping):
        raise InputError(f"{name} should be a dict of the keys of [{name}], got {keys!r}.")
    return {key: _builtin(value) for key, value in (keys or {}).items()}


def _builtin(value: Any) -> Any:
    """NumPy's and pandas' values, and lengths of time, as a job file would have them."""
    if isinstance(value, timedelta):
        seconds = int(value.total_seconds())
        return f"{seconds / 60:g}min" if seconds % DAY else f"{seconds // DAY}d"
    return value.tolist() if hasattr(value, "tolist") else value


def reading_flags(params: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The flags of `ingest` for the load, the covariates and the meters."""
    read = params.get("read") or {}
    if not isinstance(read, Mapping) or not all(role in _ROLES and isinstance(read[role], Mapping) for role in read):
        raise InputError(
            'read should have the flags of `ingest` under "load", "covariates" or "meters", as in '
            f'{{"load": {{"unit": "kWh"}}}}; got {read!r}.'
        )
    zone = params.get("timezone") and str(params["timezone"])
    flags = {role: {"timezone": zone, **read.get(role, {}), "role": role} for role in _ROLES}
    for own in flags.values():
        read_options(own)
    return flags


def as_json(params: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments to save."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        raise InputError(
            f"{value!r} cannot be saved without a pickle. Give it to `backtest` itself, not to Forecaster."
        )

    saved = {key: _builtin(value) for key, value in params.items() if key not in OF_THE_SESSION}
    saved["timezone"] = saved["timezone"] and str(saved["timezone"])
    return to_jsonable_python(saved, fallback=plain)
