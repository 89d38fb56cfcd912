"""The command tree, and the one place where errors become text and an exit status."""

import os
import warnings
from functools import cache
from typing import Annotated, Any

import typer

from beamsim.base.errors import InputError
from beamsim.ppi.errors import PPIError
from beamsim_cli.commands import (
    deploy,
    localize,
    maps,
    plan,
    run,
    simulate,
    site,
    sweep,
    track,
    view,
)
from beamsim_cli.terminal.console import note, with_flags

app = typer.Typer(
    help="Millimetre-wave beam alignment from positions, with channel knowledge maps and "
    "prediction-powered inference.",
    epilog="Example: beamsim run --antennas 20x10 --n 300 --scheme tuned-cppi",
    context_settings={"help_option_names": ["--help", "-h"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for group in (run, track, sweep, view, deploy, plan, simulate, localize):
    app.add_typer(group.app)

app.add_typer(site.app, name="site")
app.add_typer(maps.app, name="ckm")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"beamsim {version('beamsim')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def execute(arguments: list[str]) -> int:
    """0 when done, 2 for bad input or usage, 1 for anything else."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # Those of libraries help no user.
        warn_once = cache(lambda text: note(f"Warning: {text}"))
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        try:
            status = _commands().main(arguments, prog_name="beamsim", standalone_mode=False) or 0
        except (InputError, PPIError) as error:
            return _fail(with_flags(str(error), _flags_of(arguments)), 2)
        except typer.TyperException as error:
            message = error.format_message()  # Empty where help was shown instead.
            return _fail(f"{message} See --help.", 2) if message else 2
        except MemoryError:
            return _fail("Out of memory. Lower --max-unlabelled, --features or --antennas.", 1)
        except BrokenPipeError:
            return 1
        except Exception as error:
            if _interrupted(error):
                return _fail("Interrupted.", 1)
            if os.environ.get("BEAMSIM_DEBUG"):
                raise
            return _fail(
                f"{type(error).__name__}: {error}. Set BEAMSIM_DEBUG=1 for a traceback.", 1
            )
    return _fail("Interrupted.", 1) if status == 130 else status


@cache
def _commands() -> Any:
    """Typer takes a tenth of a second to build them."""
    return typer.main.get_command(app)


def _flags_of(arguments: list[str]) -> set[str]:
    """The flags of the command that the arguments name."""
    command = _commands()
    for word in arguments[:2]:
        command = getattr(command, "commands", {}).get(word, command)
    return {flag for parameter in command.params for flag in parameter.opts}


def _interrupted(error: BaseException | None) -> bool:
    """Compiled modules turn a Ctrl-C during their import into errors of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _fail(message: str, status: int) -> int:
    note(f"Error: {' '.join(message.splitlines())}")
    return status
