"""Options that several commands share are declared once, as the fields of a dataclass.

Typer makes one option of each parameter in a function's signature. So a command that takes such a dataclass,
called a group, is wrapped in a function whose signature lists the group's fields instead. The wrapper gathers
their values into the dataclass again, and calls the command.
"""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command as Typer should see it, with each group spread into its fields."""
    groups: dict[str, tuple[Any, list[str]]] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        group = parameter.annotation
        if is_dataclass(group):
            fields = inspect.signature(group).parameters  # type: ignore[arg-type]
            groups[name] = group, list(fields)
            parameters += fields.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def spread(**given: Any) -> None:
        gathered = {}
        for name, (group, field_names) in groups.items():
            values = [given.pop(field_name) for field_name in field_names]
            gathered[name] = group(*values)
        command(**given, **gathered)

    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return spread
