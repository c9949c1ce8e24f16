"""Batch scripts, in which users' text stays text."""

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from dkernel.cluster import slurm
from dkernel.cluster.base import SbatchOptions
from dkernel.cluster.processes import ONE_THREAD

_LONGEST_WARNING = 180

ENVIRONMENT = (
    f"export {' '.join(f'{name}={value}' for name, value in ONE_THREAD.items())}",
    # Compiled code is cached on the node: the package's own folder is often shared or read-only.
    '[[ -n ${NUMBA_CACHE_DIR:-} ]] || { cache=${TMPDIR:-/tmp}/dkernel-numba-$UID; mkdir -p -m 700 "$cache"'
    " && [[ -O $cache && ! -L $cache ]] && export NUMBA_CACHE_DIR=$cache; }",
)


@dataclass(frozen=True)
class Script:
    """A script, and those options of ``sbatch`` that cannot be written into it."""

    text: str
    arguments: tuple[str, ...] = ()


def batch_script(options: SbatchOptions, lines: Iterable[str]) -> Script:
    """A script of these options and lines."""
    directives, arguments = _split(options)
    return Script("\n".join(["#!/usr/bin/env bash", *directives, "", *lines, ""]), arguments)


def command_script(
    command: Sequence[str],
    folder: Path,
    options: SbatchOptions,
    prologue: Sequence[str],
    requeues: int,
    daily: str | None = None,
) -> Script:
    """A script that runs `command` in `folder`, and goes back into the queue as its wall time nears.

    Given a time of day such as "02:30" as `daily`, it runs then each day, one run at a time.
    """
    limit = slurm.seconds(options.get("time"))
    warning = min(limit // 4, _LONGEST_WARNING) if limit else _LONGEST_WARNING
    requeue: SbatchOptions = {"requeue": True, "signal": f"B:USR1@{max(warning, 1)}"} if requeues else {}
    options = options | requeue | {"open-mode": "append"}
    lines = []
    if daily:
        options |= {"begin": daily.zfill(5), "dependency": "singleton"}
        unset = " ".join(f"-u {name}" for name in slurm.INHERITED)
        again = shlex.join(["sbatch", *_split(options)[1]])
        lines += [
            "# Book the next run first, so that it comes however this one ends. It cannot start before then.",
            'booked=$(squeue -h --user="$UID" --name="$SLURM_JOB_NAME" --states=PENDING)',
            "for attempt in 1 2 3 4 5; do",
            f'    [[ -n $booked ]] || env {unset} {again} "$0" && break',
            "    sleep $((attempt * 20))",
            "done",
            "",
        ]
    lines += [*prologue, *ENVIRONMENT, f"cd {shlex.quote(str(folder))} || exit 2", ""]
    if not requeues:
        return batch_script(options, [*lines, f"exec {shlex.join(command)}"])
    lines += [
        "# SLURM sends USR1 shortly before the wall time. The next start resumes from the finished batches.",
        f"""trap '((${{SLURM_RESTART_COUNT:-0}} < {requeues})) && scontrol requeue "$SLURM_JOB_ID"' USR1""",
        "# When cancelled, stay until the command has released its lock and its workers.",
        "trap : TERM",
        f"{shlex.join(command)} &",
        "child=$!",
        'while kill -0 "$child" 2>/dev/null; do wait "$child"; done',
        'wait "$child"',
    ]
    return batch_script(options, lines)


def _split(options: SbatchOptions) -> tuple[list[str], tuple[str, ...]]:
    """Options as ``#SBATCH`` lines, and as arguments where a value has no safe form in such a line."""
    directives, arguments = [], []
    for name, value in options.items():
        if isinstance(value, bool):
            directives += [f"#SBATCH --{name}"] * value
        elif re.fullmatch(r"[\w@%+=:,./-]+", text := str(value)):
            directives.append(f"#SBATCH --{name}={text}")
        elif text.isprintable() and not set(text) & set("\"'\\#"):
            directives.append(f'#SBATCH --{name}="{text}"')
        else:
            arguments.append(f"--{name}={text}")
    return directives, tuple(arguments)
