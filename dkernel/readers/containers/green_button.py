"""Green Button downloads, which are Atom feeds of NAESB ESPI resources, as long tables."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from xml.etree import ElementTree

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers import text
from dkernel.readers.containers.sources import Source, undated
from dkernel.timegrid import HOUR
from dkernel.wording import counted

_UNITS = {"72": "Wh", "38": "W"}
_ELECTRICITY, _DELIVERED, _RECEIVED = "0", "1", "19"
_FLOWS = {_DELIVERED: "", _RECEIVED: "export", "4": "net"}
_RUNNING_TOTALS = ("1", "2", "3", "9")  # of accumulationBehaviour


@dataclass
class _Resource:
    kind: str
    links: dict[str, list[str]]
    fields: dict[str, str]
    readings: list[tuple[int, int, Decimal]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return next(iter(self.links.get("self", [])), "")


def is_green_button(start: bytes) -> bool:
    """Whether XML that starts so is of ESPI."""
    return (
        re.search(rb"naesb\.org/espi|<(?:\w+:)?(?:UsagePoint|IntervalBlock)\b", start.replace(b"\0", b"")) is not None
    )


def interval_tables(source: Source) -> Iterator[Source]:
    """A table for each interval length, the longest first so that a new store can take the others."""
    rows: dict[tuple[int, bool], list[tuple[str, str, str, int, Decimal]]] = defaultdict(list)
    other = 0
    for point, kind, block in _blocks(list(_resources(source))):
        unit = _UNITS.get(kind.get("uom", "72"))
        if unit is None or point.fields.get("kind", _ELECTRICITY) != _ELECTRICITY:
            other += len(block.readings)
            continue
        meter = point.address.rstrip("/").rpartition("/")[2] or point.fields.get("title", "")
        flow = _FLOWS.get(kind.get("flowDirection", _DELIVERED), "")
        scale = Decimal(10) ** int(kind.get("powerOfTenMultiplier", "0"))
        is_register = kind.get("accumulationBehaviour") in _RUNNING_TOTALS
        for start, length, value in block.readings:
            rows[length or int(kind.get("intervalLength", "0")), is_register].append(
                (meter, flow, unit, start, value * scale)
            )
    if not (kept := _finest_energy(rows)):
        raise InputError("It has no electricity readings of an hour or less. Download interval data, not bills.")
    other += sum(map(len, rows.values())) - sum(map(len, kept.values()))
    notes = ["Green Button: a meter for each usage point; energy sent to the grid is a meter of its own, 'ID:export'"]
    notes += [f"ignored {counted(other, 'reading')} of other commodities, of demand or of longer intervals"] * bool(
        other
    )
    # A short number only counts the points within one download, and every customer has the same.
    is_anonymous = len(meters := {row[0] for part in kept.values() for row in part}) == 1 and len(min(meters)) < 4
    flows = {row[:2] for part in kept.values() for row in part}
    for (length, is_register), part in sorted(kept.items(), reverse=True):
        writer = csv.writer(content := io.StringIO())
        writer.writerow(["meter", "unit", "start", "load"])
        for meter, flow, unit, start, value in part:
            is_only = flow == "net" and (meter, "") not in flows
            name = ":".join(filter(None, (undated(source.path) if is_anonymous else meter, "" if is_only else flow)))
            writer.writerow([name, unit, start + length * is_register, f"{value:f}"])
        flags = {"time_column": ("start",), "meter_column": "meter", "value_column": ("load",), "stamps": "start"}
        prescribed = flags | {"register": is_register, "decimal": ".", "time_format": None}
        yield source.holding(content.getvalue().encode(), notes=notes, prescribed=prescribed)


def _finest_energy(rows: dict[tuple[int, bool], list]) -> dict[tuple[int, bool], list]:
    """Without daily and monthly sums, and without demand or registers where there is energy by interval."""
    short = {key: part for key, part in rows.items() if key[0] <= HOUR}
    best: dict[str, tuple[bool, bool]] = {}
    for (_, is_register), part in short.items():
        for meter, _, unit, *_ in part:
            best[meter] = min(best.get(meter, (True, True)), (unit == "W", is_register))
    chosen = {key: [row for row in part if best[row[0]] == (row[2] == "W", key[1])] for key, part in short.items()}
    # The readings on the days that the clocks change may be given odd lengths.
    usual = Counter({key: len(part) for key, part in chosen.items()})
    return {
        key: part
        for key, part in chosen.items()
        if part and (key[0] % 300 == 0 or key == max(usual, key=usual.__getitem__))
    }


def _blocks(resources: list[_Resource]) -> Iterator[tuple[_Resource, dict[str, str], _Resource]]:
    """Each block of readings, after its usage point and reading type: by their links, else by their order."""
    by_kind: dict[str, list[int]] = defaultdict(list)
    for position, resource in enumerate(resources):
        by_kind[resource.kind].append(position)

    def nearest(kind: str, position: int, linked: list[int]) -> int | None:
        choices = linked or by_kind[kind]
        return max((other for other in choices if other < position), default=next(iter(choices), None))

    def parent(kind: str, position: int) -> int | None:
        child = resources[position]
        linked = [
            other
            for other in by_kind[kind]
            if {*child.links.get("up", [])} & {*resources[other].links.get("related", [])}
            or (resources[other].address and child.address.startswith(f"{resources[other].address}/"))
        ]
        return nearest(kind, position, linked)

    for position in by_kind["IntervalBlock"]:
        reading = parent("MeterReading", position)
        point = parent("UsagePoint", position if reading is None else reading)
        related = [] if reading is None else resources[reading].links.get("related", [])
        kind = nearest("ReadingType", position, [i for i in by_kind["ReadingType"] if resources[i].address in related])
        unknown = _Resource("", {}, {})
        yield (
            unknown if point is None else resources[point],
            {} if kind is None else resources[kind].fields,
            resources[position],
        )


def _resources(source: Source) -> Iterator[_Resource]:
    if b"<!ENTITY" in source.start(2**16).replace(b"\0", b""):
        raise InputError("It declares XML entities, which Green Button files do not. Download it again.")
    encoding = text.marked_encoding(source.start(512)) or "utf-8"  # Only the ASCII in it matters.
    try:
        with source.open() as stream, io.TextIOWrapper(stream, encoding, "replace") as characters:
            for _, element in ElementTree.iterparse(characters):
                element.tag = element.tag.rpartition("}")[2]
                if element.tag == "entry":
                    limits.check_unpacked(stream.tell(), source.packed or stream.tell(), limits.IN_MEMORY_BYTES)
                    yield from _entry(element)
                    element.clear()
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, ArithmeticError) as error:
        raise InputError(f"It is not a whole Green Button file ({error}). Download it again.") from None


def _entry(entry: ElementTree.Element) -> Iterator[_Resource]:
    links = defaultdict(list)
    for link in entry.findall("link"):
        links[link.get("rel", "")].append(link.get("href", ""))
    for content in entry.findall("content/*"):
        texts = {node.tag: own for node in content.iter() if (own := (node.text or "").strip())}
        readings = [
            (int(node.findtext("timePeriod/start", "")), int(node.findtext("timePeriod/duration") or 0), Decimal(value))
            for node in content.iter("IntervalReading")
            if (value := node.findtext("value", "").strip())
        ]
        yield _Resource(content.tag, links, {"title": entry.findtext("title", "").strip()} | texts, readings)
