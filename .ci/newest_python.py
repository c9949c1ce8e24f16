"""Print the path of the newest released CPython on this machine, if it is newer than this one. Takes uv's path."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

command = [sys.argv[1], "python", "list", "--only-installed", "--output-format", "json"]
listing = subprocess.check_output(command, stderr=subprocess.DEVNULL)  # It warns of each inactive shim of pyenv's.
found = {each["version"]: each["path"] for each in json.loads(listing) if each["key"].startswith("cpython-")}
pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
found |= {path.parent.parent.name: str(path) for path in pyenv.glob("versions/*/bin/python3")}
released = {tuple(map(int, name.split("."))): path for name, path in found.items() if re.fullmatch(r"[\d.]+", name)}
if released and max(released)[:2] > sys.version_info[:2]:
    print(released[max(released)])
