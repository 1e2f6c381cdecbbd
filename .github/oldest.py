"""Print pip constraints that hold each of the product's dependencies at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["raw"], *extras["dask"]):
    if not (found := re.match(r"([\w.-]+)[^;]*?>=([\w.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
    print(f"{found[1]}=={found[2]}")
