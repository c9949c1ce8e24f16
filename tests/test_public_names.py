import re

import dkernel
from tests.helpers import ROOT


def test_the_public_names_are_exactly_those_in_the_manual():
    tables = (
        line.split("|")[1] for line in (ROOT / "docs/api.md").read_text("utf-8").splitlines() if line[:3] == "| `"
    )
    documented = {name for cell in tables for name in re.findall(r"`([\w.]+)", cell)}
    modules = {name: getattr(dkernel, name) for name in ("kernels", "metrics", "plots")}
    public = {*dkernel.__all__, *(f"{name}.{member}" for name in modules for member in modules[name].__all__)}
    assert public == documented
    assert all(callable(getattr(dkernel, name)) for name in dkernel.__all__)
