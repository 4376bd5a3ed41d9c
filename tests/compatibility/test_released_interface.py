"""Every name and argument in `released_interface.txt` keeps working.

A line is a name and then its parameters: `:name` is keyword-only, and `*` and `**` take any.
"""

import inspect
import pkgutil
from pathlib import Path

LINES = (Path(__file__).parent / "released_interface.txt").read_text().splitlines()


def faults_of(path, *released):
    found = pkgutil.resolve_name(path)
    if not released:
        return
    parameters = dict(inspect.signature(found).parameters)
    parameters.pop("self", None)
    positional = [p.name for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for position, entry in enumerate(released):
        name, _, default = entry.lstrip(":").partition("=")
        if name == "**" and not takes_any:
            yield f"{path} no longer takes options"
        elif name.startswith("*"):
            continue
        elif name not in parameters:
            yield f"{path} has lost {name}"
        elif not entry.startswith(":") and positional[position : position + 1] != [name]:
            yield f"{path} has moved {name}"
        elif default and repr(parameters[name].default) != default:
            yield f"{path} has changed the default of {name}"


def test_released_names_and_arguments_remain():
    assert len(LINES) > 100
    assert [fault for line in LINES for fault in faults_of(*line.split())] == []
