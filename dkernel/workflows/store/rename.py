"""`dkernel rename`: give meters, covariates, sites or attributes of a store new names."""

import csv
from collections import Counter
from collections.abc import Mapping
from io import StringIO
from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd

from dkernel.errors import InputError, listing, suggest
from dkernel.readers.containers.text import decode
from dkernel.store import edits
from dkernel.store.manifest import Manifest
from dkernel.store.writer import Writer, updating
from dkernel.workflows.store.history import StoreChange
from dkernel.workflows.store.remove import check_known

Role = Literal["meter", "covariate", "site", "attribute"]


def rename(
    store: str | PathLike[str], names: Mapping[str, str], *, role: Role | None = None, merge: bool = False
) -> StoreChange:
    """Rename things in a store, in one change that `undo` takes back.

    Parameters
    ----------
    store : path
    names : dict
        The new name for each old one. They change at once, so two may swap.
    role : {"meter", "covariate", "site", "attribute"}, default=whichever has these names
        The flag ``--as``.
    merge : bool
        Let a meter take the id of another. They become one, which keeps the other's reading where both have one.
    """
    path, names = Path(store).absolute(), {str(old): str(new).strip() for old, new in names.items()}
    if not names or not all(names.values()):
        raise InputError("Give each old name a new one that is not empty.")
    Manifest.read(path)  # A mistyped path must not become a new store.
    with updating(path, "rename") as writer:
        known = _known_names(writer)
        role = role or _role_of(next(iter(names)), known)
        if role not in known:
            raise InputError(f"--as cannot be {role!r}. {suggest(role, known)}")
        check_known(names, known[role], role)
        counts = Counter(names.get(name, name) for name in known[role])
        if (taken := [name for name, count in counts.items() if count > 1]) and not (merge and role == "meter"):
            cure = "Choose another id, or add --merge to make them one meter" if role == "meter" else "Choose another"
            raise InputError(f"Two would be called {listing(taken)}. {cure}. The store is unchanged.")
        {"meter": _meters, "covariate": _covariates, "site": _sites, "attribute": _attributes}[role](writer, names)
        more = f" and {len(names) - 1:,} more" * (len(names) > 1)
        writer.pending.summary = summary = "the {} {!r} to {!r}".format(role, *next(iter(names.items()))) + more
    change = writer.pending.change
    return StoreChange.of(change) if change else StoreChange(None, None, "rename", summary)


def read_names(path: Path) -> dict[str, str]:
    """The old and the new names in a CSV file of two columns under a header."""
    try:
        text = decode(path.read_bytes())[0]
        table = pd.read_csv(StringIO(text), dtype=str, keep_default_na=False, sep=None, engine="python")
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read ({error}). Give a CSV file with the columns old and new.") from None
    table = table.rename(columns=lambda name: name.strip().casefold())
    if not {"old", "new"} <= set(table) or table["old"].str.strip().duplicated().any():
        raise InputError(f"{path} needs the columns old and new, with each old name once.")
    return dict(zip(table["old"].str.strip(), table["new"], strict=True))


def _known_names(writer: Writer) -> dict[Role, set[str]]:
    store = writer.view()
    return {
        "meter": {*store.meters, *store.attributes.index},
        "covariate": set(writer.manifest.covariates),
        "site": set(writer.manifest.site_names()),
        "attribute": set(store.attributes),
    }


def _role_of(name: str, known: dict[Role, set[str]]) -> Role:
    check_known([name], set().union(*known.values()), "meter, covariate, site or attribute")
    roles = [role for role, names in known.items() if name in names]
    if len(roles) > 1:
        raise InputError(f"{name!r} is the name of a {' and of a '.join(roles)}. Say which with --as.")
    return roles[0]


def _meters(writer: Writer, names: dict[str, str]) -> None:
    # Of the meters that end up with one id, that which had it already, or else the first, takes the others in.
    keepers, attributes = dict[str, str](), writer.view().attributes
    merged = []
    for meter in sorted(writer.view().meters, key=lambda meter: names.get(meter, meter) != meter):
        if (keeper := keepers.setdefault(names.get(meter, meter), meter)) != meter:
            edits.copy_readings(writer, meter, keeper)
            merged.append(meter)
    if merged:
        edits.remove_meters(writer, merged)
        writer.set_attributes(attributes.sort_index(key=lambda ids: ids.isin(merged), kind="stable"))
    edits.rename_meters(writer, names)


def _covariates(writer: Writer, names: dict[str, str]) -> None:
    for name in names.values():
        writer.check_name(name, "covariate", taken=writer.view().attributes.columns)
    writer.manifest.covariates = {names.get(name, name): own for name, own in writer.manifest.covariates.items()}


def _sites(writer: Writer, names: dict[str, str]) -> None:
    manifest = writer.manifest
    manifest.places = {names.get(site, site): place for site, place in manifest.places.items()}
    for covariate in manifest.covariates.values():
        covariate.sites = [names.get(site, site) for site in covariate.sites]


def _attributes(writer: Writer, names: dict[str, str]) -> None:
    for name in names.values():
        writer.check_name(name, "meter attribute", taken=writer.manifest.covariates)
    writer.set_attributes(writer.view().attributes.rename(columns=names))
