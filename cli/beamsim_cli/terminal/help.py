"""Help in two lengths: `--help` shows the common options, and `--help-all` shows every one."""

import copy
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from beamsim.base.errors import InputError
from beamsim_cli.options.common import grouped
from beamsim_cli.terminal.console import reporting_reads


def command(
    app: typer.Typer, name: str | None = None, *, example: str, common: str | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a command. `common` lists the flags that `--help` shows, by default all of them."""

    class Command(_TwoLengthHelp):
        common_flags = None if common is None else common.split()

    register = app.command(name, cls=Command, epilog=f"Example: {example}")
    return lambda function: register(reporting_reads()(grouped(function)))


class _TwoLengthHelp(TyperCommand):
    common_flags: list[str] | None = None

    def get_params(self, ctx: Any) -> list[Any]:
        return [*super().get_params(ctx), _help_all_option()]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse an option that takes one value and is given twice, of which one would be lost."""
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        for option, times in given.items():
            if times > 1 and not (option.multiple or getattr(option, "is_flag", True)):
                raise InputError(
                    f"{option.opts[0]} is given {times} times. Give it once, with commas between "
                    "its values where it takes a list."
                )
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        shown = self if self.common_flags is None else self._with_only(self.common_flags)
        TyperCommand.format_help(shown, ctx, formatter)

    def _with_only(self, flags: list[str]) -> TyperCommand:
        """A copy to print, with the arguments and these options in a single panel."""
        by_flag = {parameter.opts[0]: parameter for parameter in self.params}
        options: list[Any] = [copy.copy(by_flag[flag]) for flag in flags]
        for option in options:
            option.rich_help_panel = None
        short = copy.copy(self)
        short.params = [p for p in self.params if p.param_type_name == "argument"] + options
        return short


def _show_all(context: typer.Context, asked: bool) -> None:
    if asked and not context.resilient_parsing:
        formatter = context.make_formatter()
        TyperCommand.format_help(context.command, context, formatter)  # type: ignore[arg-type]
        typer.echo(formatter.getvalue().rstrip("\n"))
        raise typer.Exit


@cache
def _help_all_option() -> Any:
    """Typer makes options only from functions, so this one is taken from an empty command."""
    option = typer.Option(
        "--help-all",
        help="Show every option and exit.",
        callback=_show_all,
        is_eager=True,
        expose_value=False,
    )
    app = typer.Typer(add_completion=False)

    @app.command()
    def empty(help_all: Annotated[bool, option] = False) -> None:
        pass

    return typer.main.get_command(app).params[0]
