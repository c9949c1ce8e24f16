"""Seeded changes of a store, most of them killed part of the way, against a twin of plain dicts.

``python -m tests.store.twin FOLDER SEED KILLS``. Each change runs in a fork, which sends itself SIGKILL at one of
its operations on files. So this runs in a process of its own, away from pytest's threads.
"""

import itertools
import os
import signal
import sys
import traceback
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dkernel import ingest, log, remove, rename, undo, verify
from dkernel.store.reader import Store

# Two blocks of meters, and two periods of time.
IDS = [f"m{i:03d}" for i in range(262)]
TIMES = pd.date_range("2024-01-20T12:00", "2024-01-21T12:00", freq="1h", tz="UTC", name="time")
SECONDS = TIMES.as_unit("s").asi8.tolist()
WRITES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.link"}


class State(NamedTuple):
    loads: dict
    tariffs: dict
    weather: dict


def stored(path):
    store = Store(path)
    loads = {}
    for part in store.slices(256):
        for meter, values in zip(store.ids(part), part.read(store.first, store.stop), strict=True):
            known = np.flatnonzero(~np.isnan(values))
            loads[meter] = dict(zip(store.grid.seconds(store.first + known).tolist(), values[known], strict=True))
    times = [time for own in loads.values() for time in own]
    assert store.grid.seconds(np.array([store.first, store.stop - 1])).tolist() == [min(times), max(times)]
    weather = {name: dict(store.history(name).T.tolist()) for name in store.manifest.covariates}
    return State(loads, dict(store.attributes.get("tariff", {})), weather)


def next_change(rng, folder, states):
    """A call, and the state that it should lead to. `states` has the state after each change so far."""
    store, now = folder / "fleet.zarr", states[-1]
    loads, tariffs, weather = now
    kind = rng.choice(["ingest", "ingest", "weather", "undo", "undo to", "meters", "span", "rename", "merge"])
    low = int(rng.integers(len(TIMES) - 5))
    span, some = slice(low, low + 4), [str(meter) for meter in rng.choice(sorted(loads), 3, replace=False)]
    if kind in ("ingest", "weather"):
        names = sorted({*some, *map(str, rng.choice(IDS, 9))}) if kind == "ingest" else ["wind"]
        table = pd.DataFrame(rng.normal(size=(4, len(names))), TIMES[span], names)
        table.to_parquet(folder / "new.parquet")
        old = loads if kind == "ingest" else weather
        new = old | {name: old.get(name, {}) | dict(zip(SECONDS[span], table[name], strict=True)) for name in names}
        call = partial(ingest, folder / "new.parquet", store, role="load" if kind == "ingest" else "covariates")
        return call, now._replace(**{"loads" if kind == "ingest" else "weather": new})
    if kind.startswith("undo") and len(states) > 3:
        to = len(states) - 2 if kind == "undo" else int(rng.integers(max(2, len(states) - 9), len(states) - 1))
        return partial(undo, store, to=None if kind == "undo" else to), states[to]
    if kind == "meters":
        left = ({key: value for key, value in table.items() if key not in some} for table in (loads, tariffs))
        return partial(remove, store, meters=some), State(*left, weather)
    if kind == "span":
        chosen = some if rng.random() < 0.8 else []
        cut = {meter: {t: v for t, v in loads[meter].items() if t != SECONDS[low]} for meter in chosen or loads}
        limits = {"start": TIMES[low].isoformat(), "end": TIMES[low + 1].isoformat()}
        return partial(remove, store, meters=chosen, **limits), now._replace(loads=loads | cut)
    if kind == "merge":
        (old, new), loads, tariffs = some[:2], dict(loads), dict(tariffs)
        loads[new] = loads.pop(old) | loads[new]
        tariffs = {new: tariffs.pop(old)} | tariffs if old in tariffs else tariffs
        return partial(rename, store, {old: new}, merge=True), State(loads, tariffs, weather)
    names = {some[0]: some[1], some[1]: some[0], some[2]: f"new-{rng.integers(10**9)}"}
    renamed = ({names.get(key, key): value for key, value in table.items()} for table in (loads, tariffs))
    return partial(rename, store, names), State(*renamed, weather)


def is_killed(call, at):
    """Run `call` in a fork that is killed just before its operation number `at`, if it gets that far."""
    if not (child := os.fork()):
        count = itertools.count()

        def strike(event, arguments):
            if (event in WRITES or (event == "open" and "w" in str(arguments[1]))) and next(count) == at:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(strike)
            call()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL), call
    return bool(status)


def run(folder, seed, kills):
    rng, store, tally = np.random.default_rng(seed), folder / "fleet.zarr", Counter()
    pd.DataFrame(rng.normal(size=(len(TIMES), len(IDS))), TIMES, IDS).to_parquet(folder / "first.parquet")
    pd.DataFrame({"meter": IDS, "tariff": rng.choice(["flat", "night"], len(IDS))}).to_csv(
        folder / "m.csv", index=False
    )
    ingest(folder / "first.parquet", store)
    ingest(folder / "m.csv", store, role="meters")
    states = [None, None, stored(store)]
    while tally["kills"] < kills:
        call, expected = next_change(rng, folder, states)
        killed = is_killed(call, int(rng.integers(48)))
        found, number = stored(store), Store(store).manifest.change
        has_changed = number == len(states)
        assert found == (expected if has_changed or not killed else states[-1]), call
        assert has_changed or found == states[-1], call
        states += [expected] * has_changed
        tally.update(kills=killed, after_publishing=killed and has_changed, **{call.func.__name__: has_changed})
        if rng.random() < 0.02:
            assert verify(store) == []
    assert verify(store) == []
    assert log(store)[0].number == len(states) - 1
    return tally


if __name__ == "__main__":
    print(dict(run(Path(sys.argv[1]), *map(int, sys.argv[2:]))))
