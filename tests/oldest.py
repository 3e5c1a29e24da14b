"""Prints a pin at the least declared version of each dependency that needs no GPU."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
names = [name for name in extras if name not in ("test", "bench") and not name.startswith("cuda")]
for requirement in [*project["dependencies"], *(r for name in names for r in extras[name])]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
