"""The commands that run unattended: nightly, status, rollback and submit."""

import json
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Context, Exit, Option
from typer.core import TyperGroup

import dkernel
from dkernel.cli.display import cell, say, show_alerts, show_table, with_progress
from dkernel.cli.options import AsJson, Cluster, JobFile, Origin, Workers
from dkernel.errors import InputError, RunError
from dkernel.wording import counted, counts

if TYPE_CHECKING:
    from dkernel.workflows.status import Status

_MOST_ROWS_SHOWN = 15


def nightly(job: JobFile, origin: Origin = None, cluster: Cluster = None, workers: Workers = None) -> None:
    """Ingest the inbox, retrain, gate, publish, forecast and report.

    New files arrive in the folder "inbox" beside the job file, unless [nightly] names another.
    """
    result = with_progress(dkernel.nightly, job, origin=origin, cluster=cluster, workers=workers)
    if not (inbox := dkernel.load_job(job).nightly.inbox).is_dir():
        say(f"There is no inbox. Files that are put in {inbox} will be ingested.")
    if result.changed:
        _show_night(result.summary)
    else:
        say(f"Nothing is new since the run that finished at {result.summary['finished']}.")
    say(f"Summary: {result.path}")
    say(f"Alerts: {len(result.alerts) or 'none'}.")
    show_alerts(result.alerts)
    if result.problem:
        raise RunError(result.problem)


def status(
    job: JobFile,
    as_json: AsJson = False,
    check: Annotated[
        bool, Option("--check", help="Only say whether a person is needed, and then exit with 1.")
    ] = False,
    sites: Annotated[bool, Option("--sites", help="Also list the sites that each series uses.")] = False,
) -> None:
    """Show whether all is well, and a job's runs and versions."""
    state = dkernel.status(job, sites=sites)
    if as_json:
        print(json.dumps(asdict(state), indent=1))
    else:
        say("This job needs a person:" if state.problems else "All is well.")
        for problem in state.problems:
            say(f"- {problem}")
        if not check:
            say()
            _show_status(state)
        if sites:
            say()
            show_table(["meter", "covariate", "site", "weight"], (list(row.values()) for row in state.sites))
    if check and state.problems:
        raise Exit(1)


def _show_status(state: "Status") -> None:
    say(f"Current version: {state.current or 'none yet; `dkernel train` makes the first'}")
    for schedule in state.schedules:
        if schedule["message"] not in state.problems:
            say(schedule["message"])
    if state.running:
        say(f"Running now: {state.running}")
    if state.alerts:
        say(f"Alerts: {len(state.alerts)}.")
        show_alerts(state.alerts)
    if state.versions:
        say()
        keys = ("created", "kind", "start", "end", "failed")
        rows = ([v["name"] + " *" * (v["name"] == state.current), *map(v.get, keys)] for v in state.versions)
        show_table(["version", "created", "kind", "readings from", "to", "failed"], rows)
    if runs := state.runs[-_MOST_ROWS_SHOWN:]:
        say()
        keys = ("command", "started", "seconds", "slurm_job", "outcome")
        show_table(["run", "started", "seconds", "SLURM job", "outcome"], ([run[key] for key in keys] for run in runs))
    for entry in (*state.versions, *runs[-1:]):
        if entry.get("error"):
            say(f"{entry.get('name') or entry['command']}: {entry['error']}")
    _show_failures(state.failures)
    if state.nightly:
        say()
        say(f"The last night finished at {state.nightly['finished']}.")
        _show_night(state.nightly)


def rollback(
    job: JobFile,
    version: Annotated[
        str | None, Argument(metavar="VERSION", help="Such as v0007 or 7. [default: the one before the current]")
    ] = None,
) -> None:
    """Make an earlier model version the current one.

    It deletes nothing, so naming the later version undoes it.
    """
    say(f"Version {dkernel.rollback(job, version)} is now current. `dkernel forecast` forecasts from it.")


def submit(
    context: Context,
    command: Annotated[str, Argument(metavar="COMMAND", help="Any command that takes a job file, such as train.")],
    job: JobFile,
    cluster: Annotated[Path, Option(metavar="FILE", help="The cluster file (TOML): what to ask SLURM for.")],
    arguments: Annotated[
        list[str] | None, Argument(metavar="-- FLAGS", help="The command's own, as in -- --output tomorrow.csv")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the batch script, and submit nothing.")] = False,
    wait: Annotated[bool, Option("--wait", help="Wait for the job, and exit with its status.")] = False,
    daily: Annotated[str | None, Option(metavar="HH:MM", help="Run each day at this time, without overlap.")] = None,
) -> None:
    """Run a command as a SLURM batch job.

    A cluster file for 16 CPUs of one node:

    \b
    kind = "allocation"
    cpus = 16
    [sbatch]
    time = "02:00:00"
    """
    if wait and daily:
        raise InputError("A daily job never ends, so it cannot be waited for. Drop --wait or --daily.")
    _check_flags(context, command, [str(job), *(arguments or ())])
    submission = dkernel.submit(command, job, cluster=cluster, arguments=arguments or (), daily=daily, dry_run=dry_run)
    if dry_run:
        print(submission.script, end="")
        return
    say(f"Submitted job {submission.job_id}")
    say(f"Log: {submission.log}")
    if daily:
        say(f"It runs each day at {daily}. To stop it: scancel --name={submission.name}")
        say(f"Then delete {submission.record}, or `status --check` will miss the next run.")
    if wait:
        sys.stdout.flush()
        if code := submission.wait():
            print(f"dkernel: Job {submission.job_id} ended with status {code}. See its log.", file=sys.stderr)
            raise Exit(code)


def _check_flags(context: Context, name: str, arguments: list[str]) -> None:
    """Refuse a mistyped flag now, and not after hours in the queue."""
    root = context.find_root()
    if len(arguments) > 1 and (command := cast(TyperGroup, root.command).get_command(root, name)):
        command.make_context(name, arguments, parent=root)


def _show_night(summary: dict[str, Any]) -> None:
    files, training = summary["files"], summary["training"]
    added, corrected = (sum(file.get(key, 0) for file in files) for key in ("added", "corrected"))
    rejected = [file for file in files if "reason" in file]
    taken = f"Ingested {len(files) - len(rejected):,} of {counted(len(files), 'file')}"
    say(f"{taken}: {counted(added, 'value')} added, {corrected:,} corrected." if files else "No file came.")
    for file in rejected[:_MOST_ROWS_SHOWN]:
        say(f"  Set aside {file['file']}: {file['reason']}")
    troubles = {name: found["count"] for name, found in summary["quality"].items() if found["count"]}
    say(f"Readings end at {summary['readings_end']}. Meters with trouble: {counts(troubles) or 'none'}.")
    version, outcomes = training.get("version", summary["version"]), training["outcomes"] or training["statuses"]
    say(f"Meters in version {version}: {counts(outcomes)}.")
    if groups := training.get("group_outcomes"):
        say(f"Groups: {counts(Counter(groups.values()))}.")
    if training.get("retuned_because"):
        say(training["retuned_because"])
    if forecast := summary["forecast"]:
        say(f"Forecast from {summary['origin']}. Meters by source: {counts(forecast['sources'])}.")
        say(f"Wrote {forecast['path']}")
    if scored := [score for score in summary["scores"] if score["meters"]]:
        last = scored[-1]
        say(f"The forecast from {last['origin']} had a median RMSE of {cell(last['median_rmse'])}.")
    if report := summary.get("report"):
        say(f"Report: {report.get('path') or report['error']}")


def _show_failures(failures: dict[str, str]) -> None:
    if failures:
        say()
        say(f"Series that failed in the current version: {len(failures):,}")
    for meter, reason in list(failures.items())[:_MOST_ROWS_SHOWN]:
        say(f"  {meter}: {reason}")
