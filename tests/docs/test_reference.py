"""The manual's keys, defaults and flags are exactly those of the code."""

import dataclasses
import inspect
import re
import tomllib
from collections import defaultdict

import pytest
import typer
from pydantic import TypeAdapter

from dkernel import ingest
from dkernel.cli.app import app
from dkernel.engine.cluster_file import CLUSTER_KINDS
from dkernel.forecasting.comparison import METHODS, method_class
from dkernel.forecasting.kinds import KINDS, kind_class
from dkernel.job.fields import Section
from dkernel.job.schema import Job
from dkernel.workflows.backtest.contenders import _Schedule
from tests.docs.manual import PAGES, blocks, code, page_name, prose, tables
from tests.helpers import ROOT

COMMANDS = typer.main.get_command(app).commands


def documented(page):
    """The cell with each key's default: by TOML table such as "data", or by the kind at the head of its column."""
    found = defaultdict(dict)
    for table in tables(ROOT / "docs" / page):
        if table.header[0] == "Key":
            named = (name.strip("[]") for name in code(" ".join(reversed(table.headings))) if name[0] == "[")
            home = next(named, "")
            for column, head in enumerate(table.header[1:-1], start=1):
                for owner in [f"kind {kind}" for kind in code(head)] or [home]:
                    found[owner] |= {key: row[column] for row in table.rows if row[column] for key in code(row[0])}
    return found


JOB_KEYS, CLUSTER_KEYS = documented("jobs.md"), documented("clusters.md")


def sections(section=Job, name=""):
    yield name, section
    for key, field in section.model_fields.items():
        if isinstance(field.default, Section):
            yield from sections(type(field.default), f"{name}.{key}".lstrip("."))


def stated_defaults(cells):
    """The defaults that are given as a TOML value, and not in words."""
    literal = {key: cell.strip("`") for key, cell in cells.items() if re.fullmatch("`[^`]+`", cell)}
    return {key: tomllib.loads(f"value = {text}")["value"] for key, text in literal.items()}


def check_dataclass(cls, cells, internal=()):
    fields = {field.name: field for field in dataclasses.fields(cls) if field.name not in internal}
    assert cells.keys() == fields.keys()
    for key, value in stated_defaults(cells).items():
        assert TypeAdapter(fields[key].type).validate_python(value) == fields[key].default, key


@pytest.mark.parametrize(("name", "section"), list(sections()))
def test_a_table_of_the_job_file_has_the_documented_keys_and_defaults(name, section):
    inner_tables = {key for key in section.model_fields if f"{name}.{key}".lstrip(".") in JOB_KEYS}
    assert JOB_KEYS[name].keys() | inner_tables == section.model_fields.keys()
    required = {"store": "s", "output": "o"} if section is Job else {}
    assert section(**required, **stated_defaults(JOB_KEYS[name])) == section(**required)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_model_has_the_documented_keys_and_defaults(kind):
    cells = JOB_KEYS["model"] | JOB_KEYS.get(f"kind {kind}", {})
    assert cells.pop("kind") == '`"auto"`'
    check_dataclass(kind_class(kind), cells)
    assert kind in code(prose(ROOT / "docs" / "jobs.md"))
    assert kind in code(prose(ROOT / "docs" / "models.md"))


@pytest.mark.parametrize("method", METHODS)
def test_a_comparison_method_has_the_documented_keys_and_defaults(method):
    cells = {"transform": JOB_KEYS["model"]["transform"]} | JOB_KEYS.get(f"kind {method}", {})
    check_dataclass(method_class(method), cells, internal=("parameters", "selection"))
    assert method in code(prose(ROOT / "docs" / "jobs.md"))


def test_an_entry_of_a_comparison_has_the_documented_keys():
    assert JOB_KEYS["backtest.compare"].keys() == {"kind", "name", *_Schedule.model_fields}


@pytest.mark.parametrize("kind", CLUSTER_KINDS)
def test_a_kind_of_cluster_has_the_documented_keys_and_defaults(kind):
    cells = CLUSTER_KEYS[""] | CLUSTER_KEYS[f"kind {kind}"]
    assert cells.pop("kind") == '`"local"`'
    check_dataclass(CLUSTER_KINDS[kind], cells)


def test_a_rule_of_the_inbox_has_the_documented_keys():
    options = inspect.signature(ingest).parameters.keys() - {"files", "store", "role", "arrived", "dry_run"}
    options -= {"client", "cluster", "workers", "progress"}
    assert JOB_KEYS["nightly.files"].keys() == {"match", "as", *options}


def test_no_table_or_kind_is_documented_that_does_not_exist():
    free_form = {"model", "backtest.compare", "nightly.files", "tune.space"}
    assert JOB_KEYS.keys() <= {*dict(sections()), *free_form, *(f"kind {kind}" for kind in KINDS | METHODS)}
    assert CLUSTER_KEYS.keys() == {"", *(f"kind {kind}" for kind in CLUSTER_KINDS)}


def flags(command):
    return {flag for param in command.params for flag in (*param.opts, *param.secondary_opts) if flag[:2] == "--"}


def test_the_commands_have_the_documented_flags():
    rows = next(tables(ROOT / "docs" / "commands.md")).rows
    listed = {code(row[0])[0].split()[0]: set(code(row[1])) for row in rows}
    assert listed == {name: flags(command) for name, command in COMMANDS.items()}


def test_each_flag_of_ingest_is_explained():
    table = next(table for table in tables(ROOT / "docs" / "data.md") if table.header[0] == "Flag")
    assert {flag for row in table.rows for flag in code(row[0])} == flags(COMMANDS["ingest"]) - {
        "--store",
        "--cluster",
        "--workers",
    }


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_commands_and_flags_that_a_page_mentions_exist(page):
    spans = code(prose(page))
    lines = [line.partition(" #")[0] for block in blocks(page) for line in block.text.splitlines()]
    for match in filter(None, (re.match(r"dkernel ([a-z]+)(.*)", text) for text in spans + lines)):
        assert match[1] in COMMANDS, match[0]
        assert set(re.findall(r"--[a-z-]+", match[2].partition(" -- ")[0])) <= flags(COMMANDS[match[1]]), match[0]
