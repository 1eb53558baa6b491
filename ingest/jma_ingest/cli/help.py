"""A command's help is made from its docstring.

The docstring holds a summary that fits one line, then any details, and last an example.
"""

import inspect
from collections.abc import Callable
from typing import Any

from typer import Typer
from typer.core import TyperCommand

from jma_ingest.cli.groups import with_groups
from jma_ingest.cli.options import check_environment


def add_command(app: Typer, command: Callable[..., None]) -> None:
    text, _, example = (inspect.getdoc(command) or "").rpartition("\n\n")
    summary = text.partition("\n")[0]
    app.command(cls=_Command, help=text, short_help=summary, epilog=example)(with_groups(command))


class _Command(TyperCommand):
    """The help shows each argument as its bare metavar, without the Python type that Typer would add."""

    def invoke(self, ctx: Any) -> Any:
        if "config" not in ctx.params:  # The other commands check it when they read their settings.
            check_environment()
        return super().invoke(ctx)

    def _arguments(self) -> list[Any]:
        return [parameter for parameter in self.params if parameter.param_type_name == "argument"]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(argument.metavar for argument in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options = [parameter for parameter in self.get_params(ctx) if parameter.param_type_name == "option"]
        sections = {
            "Arguments": [(argument.metavar, argument.help) for argument in self._arguments()],
            "Options": [option.get_help_record(ctx) for option in options],
        }
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Write the example without wrapping it, so that it can be copied."""
        with formatter.section("Example"):
            formatter.write(f"  {self.epilog}\n")
