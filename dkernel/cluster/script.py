"""Batch scripts, in which users' text stays text."""

import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from dkernel.cluster import slurm
from dkernel.cluster.kinds.base import SbatchOptions
from dkernel.cluster.processes import ONE_THREAD
from dkernel.cluster.sentinel import HEARTBEAT_SECONDS

_LONGEST_WARNING = 180

ENVIRONMENT = (
    f"export {' '.join(f'{name}={value}' for name, value in ONE_THREAD.items())}",
    # Compiled code is cached on the node: the package's own folder is often shared or read-only.
    '[[ -n ${NUMBA_CACHE_DIR:-} ]] || { cache=${TMPDIR:-/tmp}/dkernel-numba-$UID; mkdir -p -m 700 "$cache"'
    " && [[ -O $cache && ! -L $cache ]] && export NUMBA_CACHE_DIR=$cache; }",
)
_SENTINEL = (
    "# Other nodes watch this one, so that the job starts again on the nodes that are left if it dies.",
    "watchers=$((SLURM_JOB_NUM_NODES < 3 ? SLURM_JOB_NUM_NODES : 3))",
    f"while sleep {HEARTBEAT_SECONDS} && echo; do :; done 2>/dev/null |",
    '    SLURM_OVERLAP=1 srun --nodes="$watchers" --ntasks="$watchers" --no-kill --kill-on-bad-exit=0 --wait=0 \\',
    f"    --export=ALL {shlex.quote(sys.executable)} -P -m dkernel.cluster.sentinel \\",
    '    "$SLURM_JOB_ID" "$SLURMD_NODENAME" "$SLURM_JOB_NODELIST" "$SLURM_JOB_NUM_NODES" &>/dev/null &',
    "",
)


@dataclass(frozen=True)
class Script:
    """A script, and those options of ``sbatch`` that cannot be written into it."""

    text: str
    arguments: tuple[str, ...] = ()


@dataclass(frozen=True)
class Daily:
    """A `time` of day such as "02:30" in a `zone`, and the folder and the `stem` of the name of each run's log."""

    time: str
    zone: str
    logs: Path
    stem: str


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
    daily: Daily | None = None,
) -> Script:
    """A script that runs `command` in `folder`, and goes back into the queue as its wall time nears.

    With `daily`, it runs each day, one run at a time.
    """
    limit = slurm.seconds(options.get("time"))
    warning = min(limit // 4, _LONGEST_WARNING) if limit else _LONGEST_WARNING
    requeue: SbatchOptions = {"requeue": True, "signal": f"B:USR1@{max(warning, 1)}"} if requeues else {}
    options = options | requeue | {"open-mode": "append"}
    lines = []
    if daily:
        # A job whose log SLURM cannot open fails before its script starts, and would book no next run.
        options |= {"begin": daily.time.zfill(5), "dependency": "singleton", "output": "/dev/null"}
        lines += _daily_lines(daily, batch_script(options, []))
    lines += [*prologue, *ENVIRONMENT, f"cd {shlex.quote(str(folder))} || exit 2", ""]
    if options.get("no-kill") and options.get("ntasks-per-node") == 1:
        lines += _SENTINEL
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


def _daily_lines(daily: Daily, header: Script) -> list[str]:
    """Lines that open the log, if they can, and book the next run."""
    unset = " ".join(f"-u {name}" for name in (*slurm.INHERITED, *slurm.UNWANTED))
    again = shlex.join(["sbatch", *slurm.directives(header.text), *header.arguments])
    when = shlex.join([sys.executable, "-P", "-m", "dkernel.cluster.daily", daily.time, daily.zone])
    log = '"$SLURM_JOB_ID"'.join(map(shlex.quote, str(slurm.log_path(daily.logs, daily.stem, "\0")).split("\0")))
    return [
        "# Where the log cannot be written, as on a full quota, it goes to the node's temporary folder.",
        f"log={log}",
        'mkdir -p "${log%/*}" && echo "Started on $HOSTNAME, $(date)" >>"$log" || log=$(mktemp -t dkernel-XXXXXX.log)',
        'exec >>"${log:-/dev/null}" 2>&1',
        "",
        "# Book the next run first, so that it comes however this one ends. It cannot start before then.",
        f"begin=$({when}) || begin={daily.time.zfill(5)}",
        "for attempt in 1 2 3 4 5; do",
        '    booked=$(unset "${!SQUEUE_@}"; squeue -h --all --user="$UID" --name="$SLURM_JOB_NAME" --states=PENDING)',
        f'    [[ -n $booked ]] || booked=$(env {unset} {again} --begin="$begin" "$0" 2>&1) && break',
        '    echo "The next run could not be booked: $booked"',
        "    sleep $((attempt * 20))",
        "done",
        "",
    ]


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
