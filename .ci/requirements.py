"""Print the requirements of the named extras, one a line, or with `oldest` the lowest core ones."""

import sys
from pathlib import Path

import tomllib

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = project["optional-dependencies"]
groups["oldest"] = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
for name in sys.argv[1:]:
    print(*groups[name], sep="\n")
