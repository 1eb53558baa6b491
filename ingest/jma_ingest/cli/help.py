"""Every command is added here, so that all show their help and check their options in the same way.

The help is made from the command's docstring, which holds a summary that fits one line, then any details,
and last an example.
"""

import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any

from typer import Typer
from typer.core import TyperCommand

from jma_ingest.cli.console import hold_warning, release_warnings
from jma_ingest.cli.groups import with_groups
from jma_ingest.cli.options import check_environment

_REPEATED = "jma_ingest.repeated_options"
"""Under this key, a context's `meta` says how often each repeated option was given."""


def add_command(app: Typer, command: Callable[..., None]) -> None:
    text, _, example = (inspect.getdoc(command) or "").rpartition("\n\n")
    summary = text.partition("\n")[0]
    app.command(command.__name__, cls=_Command, help=text, short_help=summary, epilog=example)(
        with_groups(command)
    )


class _Command(TyperCommand):
    """The help shows each argument as its bare metavar, without the Python type that Typer would add."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, and note the options that take one value but were given several times."""
        given = list(args)  # The parser empties the list that it is handed.
        left_over = super().parse_args(ctx, args)
        # Only the parser lists each use of an option, and Typer does not keep that list.
        _, _, uses = self.make_parser(ctx).parse_args(given)
        counts = Counter(max(used.opts, key=len) for used in uses if _takes_one_value(used))
        ctx.meta[_REPEATED] = {option: count for option, count in counts.items() if count > 1}
        return left_over

    def invoke(self, ctx: Any) -> Any:
        for option, count in ctx.meta[_REPEATED].items():
            # The values are left out, because an address may hold a password.
            hold_warning(f"{option} takes one value but was given {count} times; the last is used")
        try:
            if "config" not in ctx.params:  # The other commands do this when they read their settings.
                check_environment()
                release_warnings()
            return super().invoke(ctx)
        finally:
            release_warnings()  # The command may have ended before it read its settings.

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


def _takes_one_value(parameter: Any) -> bool:
    """Say whether a parameter is an option of which a later use replaces the value of an earlier one."""
    if parameter.param_type_name != "option":
        return False
    return not (parameter.multiple or parameter.is_flag or parameter.count)
