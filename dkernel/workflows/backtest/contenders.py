"""From the entries of ``compare`` to a job for each model."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import cloudpickle

from dkernel.engine.fleet import Fleet
from dkernel.errors import InputError, suggest
from dkernel.forecasting.comparison import METHODS, method_class
from dkernel.forecasting.comparison.base import Adapter
from dkernel.forecasting.comparison.libraries import Library, quiet
from dkernel.forecasting.comparison.selection import Selection
from dkernel.forecasting.comparison.wrappers import ByDayType, Refitted, Selected
from dkernel.forecasting.forecast_series import SOURCES
from dkernel.forecasting.kinds import KINDS, kind_class
from dkernel.forecasting.kinds.base import Kind
from dkernel.job.fields import Length, LengthOrNever, Section
from dkernel.job.parsing import build
from dkernel.job.schema import Job, with_kind
from dkernel.store.files.arrays import digest

_SOURCE_LINE = re.compile(r"^\[[\d:]+\] \S+: | at /\S+, line \d+")  # in the messages of compiled libraries
_NAME = re.compile(r"\w[\w .+()-]{0,59}")
_FEWEST_POOLED_METERS = 4


class _Schedule(Section):
    window: Length | None = None
    refit: LengthOrNever = None
    split_days: bool = False


@dataclass(frozen=True)
class Contender:
    """A model in a comparison.

    Attributes
    ----------
    job : Job
        The comparison's job with this model in it. Its ``kind_name`` is the model's name.
    key : str
        A digest of what the model's results depend on, beyond what all models share.
    """

    job: Job
    key: str
    libraries: tuple[Library, ...]


def contenders(fleet: Fleet, compare: Any) -> list[Contender]:
    """The job's own model, then those of `compare`, each checked as far as it can be without the readings."""
    entries, made = [{"kind": fleet.job.kind_name} | fleet.job.model, *_entries(compare)], dict[str, Contender]()
    for entry in entries:
        name = _name(entry, made)
        try:
            made[name.casefold()] = _contender(fleet, name, entry)
        except InputError as error:
            raise InputError(f"{'compare' if made else 'model'}: {name}: {error}") from None
    return list(made.values())


def _entries(compare: Any) -> list[dict[str, Any]]:
    def table(entry: Any) -> dict[str, Any]:
        return dict(entry) if isinstance(entry, Mapping) else {"kind": entry}

    if isinstance(compare, Mapping) and "kind" not in compare:
        return [table(entry) | {"name": name} for name, entry in compare.items()]
    is_one = isinstance(compare, str | Mapping) or hasattr(compare, "fit") or not isinstance(compare, Iterable)
    return [table(entry) for entry in ([compare] if is_one else compare)]


def _name(entry: dict[str, Any], taken: Mapping[str, Any]) -> str:
    if "kind" not in entry:
        raise InputError(f'compare: {entry!r} has no kind. Add one, as in kind = "lightgbm".')
    kind, name = entry["kind"], entry.get("name")
    if isinstance(kind, str) and kind not in KINDS | METHODS:
        raise InputError(f"compare: there is no method or kind {kind!r}. {suggest(kind, METHODS | KINDS)}")
    if name is None and not isinstance(kind, str):
        stem = type(kind.steps[-1][1] if isinstance(getattr(kind, "steps", None), list) else kind).__name__[:50]
        numbered = (f"{stem}-{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
        name = next(name for name in numbered if name.casefold() not in taken)
    name = kind if name is None else name
    if not isinstance(name, str) or not _NAME.fullmatch(name) or name in SOURCES:
        raise InputError(
            f"compare: {name!r} cannot name a model and its file. Use up to 60 letters, digits, spaces and .+()-_, "
            "other than 'model' and 'sum'."
        )
    if name.casefold() in taken:
        raise InputError(
            f"compare: two models are called {name!r}; the job's own is always compared. Remove one, or give it "
            'a name of its own, as in { kind = "...", name = "..." }.'
        )
    return name


def _contender(fleet: Fleet, name: str, entry: dict[str, Any]) -> Contender:
    kind, job = entry["kind"], fleet.job
    keys = {key: value for key, value in entry.items() if key not in ("kind", "name")}
    is_ours = isinstance(kind, str) and kind in KINDS
    cls = kind_class(kind) if is_ours else _adapter_class(kind)
    own = {field.name for field in fields(cls)} - {"parameters", "selection", "estimator"}
    given = cls.schedule | {k: keys.pop(k) for k in _Schedule.model_fields if k in set(keys) - own}
    schedule = build(_Schedule, given)
    if is_ours:
        model, libraries = build(cls, keys), tuple[Library, ...]()
        if (schedule.window or schedule.split_days) and not model.is_direct:
            raise InputError(
                f"{kind} does not learn row by row, so it takes neither window nor split_days. Remove them; "
                "data.window limits the history of all models."
            )
    else:
        if "pool" in own and not given and len(fleet.store.meters) >= _FEWEST_POOLED_METERS:
            keys.setdefault("pool", True)
        model = _adapter(cls, kind, keys, own)
        libraries = model.libraries
    is_in_memory = isinstance(model, Adapter) and not model.is_plain
    if "refit" in given:
        job = job.with_keys("backtest", refit=None if is_in_memory else schedule.refit)
    if not is_ours or schedule.window or schedule.split_days:
        model = _wrapped(fleet, model, schedule, is_in_memory)
    versions = [library.load("it") for library in libraries]
    key = digest(name, kind if isinstance(kind, str) else _fingerprint(kind), repr(keys), repr(given), versions)
    return Contender(with_kind(job, name, model), key, libraries)


def _adapter_class(kind: Any) -> type[Any]:
    if isinstance(kind, str):
        return method_class(kind)
    if isinstance(kind, type) or not all(hasattr(kind, name) for name in ("fit", "predict", "get_params")):
        raise InputError(f"expected a name, a table or a scikit-learn regressor such as Ridge(), got {kind!r}.")
    from dkernel.forecasting.comparison.learners import Given

    return Given


def _adapter(cls: type[Any], kind: Any, keys: dict[str, Any], own: set[str]) -> Adapter:
    values = {key: value for key, value in keys.items() if key in own}
    values["parameters"] = {key: _tupled(value) for key, value in keys.items() if key not in own}
    adapter: Adapter = build(cls, values if isinstance(kind, str) else values | {"estimator": kind})
    for library in adapter.libraries:
        library.load("it")
    try:
        with quiet():
            adapter.check()
    except Exception as error:  # Libraries raise whatever they like.
        reason = _SOURCE_LINE.sub("", str(error).strip().partition("\n")[0]).rstrip(". ")
        raise InputError(f"{reason or type(error).__name__}{'' if reason.endswith('?') else '.'}") from None
    return adapter


def _tupled(value: Any) -> Any:
    """TOML has only lists, where libraries document tuples."""
    return tuple(value) if isinstance(value, list) else value


def _wrapped(fleet: Fleet, model: Kind, schedule: _Schedule, is_in_memory: bool) -> Kind:
    most_steps = min(fleet.grid.steps(fleet.job.data.window), fleet.end - fleet.store.first)
    most_days = -(-most_steps // fleet.grid.slots)

    def on(days_off: bool | None) -> Kind:
        selection = Selection(schedule.window, days_off)
        inner = model.on(selection) if isinstance(model, Adapter) else model
        inner = Selected(inner=inner, selection=selection, transform=model.transform)
        if not is_in_memory:
            return inner
        days = min(most_days, (selection.reach_days or most_days) + model.memory_days)
        return Refitted(inner=inner, history_days=days, every=schedule.refit, transform=model.transform)

    return ByDayType(inner=on(False), other=on(True), transform=model.transform) if schedule.split_days else on(None)


def _fingerprint(estimator: Any) -> str:
    """It covers the code of a class from ``__main__``, so that a changed one never resumes."""
    from sklearn.base import clone

    try:
        return hashlib.sha256(cloudpickle.dumps(clone(estimator))).hexdigest()
    except Exception as error:
        raise InputError(f"it cannot be sent to the workers ({error}). Keep open files and locks out of it.") from None
