"""The columns of a table that has one day in each row."""

import re
from collections import defaultdict

import numpy as np

from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.time import stamps
from dkernel.timegrid import DAY, HOUR

_SLOTS_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288, 300)
_CLOCK = re.compile(r"\d\d?(?::\d\d){1,2}(?:\s*[AaPp][Mm]\b)?|\d\d?\s*[AaPp][Mm]\b")


def find_slots(table: Table, free: list[int]) -> tuple[list[int], list[int], int] | None:
    """A day's columns: those headed by times of day, or numbered in a row up to a day's count.

    Also returns the second of the day at which each starts, unless they are only numbered, and the step.
    """
    families: dict[str, list[int]] = defaultdict(list)
    for column in free:
        families[re.sub(r"\d+|(?<=\d)\s*[AaPp][Mm]\b|(?<=\d\d)[ab]$", "#", table.names[column])].append(column)
    for family, columns in families.items():
        if len(columns) < 12 or words.mentions(family, words.ASIDE):
            continue
        labels = [_CLOCK.search(table.names[column]) for column in columns]
        if all(labels):
            clocks = [int(np.nan_to_num(stamps.split(label[0]).clock)) for label in labels if label]
            step = int(np.median(np.diff(clocks))) or HOUR
            is_range = len(re.findall(r"#:#(?::#)?", family)) > 1
            ends = not is_range and clocks[0] == step
            return columns, [((clock + 60 * (clock == DAY - 60)) - step * ends) % DAY for clock in clocks], step
        numbers = [int((re.findall(r"\d+", table.names[column]) or ["-1"])[0]) for column in columns]
        if len(columns) in _SLOTS_A_DAY and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
            return columns, [], DAY // (len(columns) // 24 * 24 if len(columns) != 300 else 288)
    return None
