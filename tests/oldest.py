"""Print each of the package's requirements, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dask"], *extras["fem"], *extras["umbridge"]]:
    print(re.sub(r">=([\d.]+)", r"==\1", requirement))
