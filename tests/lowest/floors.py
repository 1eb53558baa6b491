"""Print pip constraints that hold each dependency of a user's installation at its lowest allowed version."""

import re
import sys
import tomllib
from pathlib import Path


def floors(pyproject):
    """Return a pin such as `numpy==2` for each requirement, apart from those of the `dev` extra."""
    project = tomllib.loads(pyproject.read_text())["project"]
    extras = [
        requirements for name, requirements in project["optional-dependencies"].items() if name != "dev"
    ]
    pins = []
    for requirements in (project["dependencies"], *extras):
        for requirement in requirements:
            if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
                sys.exit(
                    f"{pyproject}: write {requirement} as NAME>=VERSION, so that its floor can be tested"
                )
            pins.append(requirement.replace(">=", "=="))
    return pins


if __name__ == "__main__":
    print(*floors(Path("pyproject.toml")), sep="\n")
