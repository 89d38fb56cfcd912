"""The line under a result that points to a stronger method.

The default map is the paper's neural one. The anchor map chose better beams on every site that
docs/results.md reports, so a result from another map says how to try it.
"""

import shlex
from collections.abc import Iterable

import typer
from typer.main import get_current_context

from beamsim_cli.options.common import OUTPUT, TRAINING
from beamsim_cli.terminal.streams import printable

_WEAKER_MAPS = ("mlp", "knn")
_STRONGER_FLAGS = "--scheme ckm --ckm anchor"


def suggest_anchor_map(maps_used: Iterable[object], *, whole_command: bool = False) -> None:
    """Print the line if only weaker maps were used. `whole_command` repeats the user's options."""
    maps = list(maps_used)
    if not maps or any(name not in _WEAKER_MAPS for name in maps):
        return
    if whole_command:
        typer.echo(printable(f"Usually stronger: {_same_problem()} {_STRONGER_FLAGS}"))
    else:
        typer.echo(f"Usually stronger: the same command with {_STRONGER_FLAGS}")


def _same_problem() -> str:
    """The running command, without its options of training and output. The seed stays."""
    context = get_current_context()
    words = context.command_path.split()
    for option in context.command.params:
        name, flag = str(option.name), option.opts[0]
        source = context.get_parameter_source(name)
        typed = source is not None and source.name == "COMMANDLINE"
        panel = getattr(option, "rich_help_panel", None)
        if typed and (panel not in (TRAINING, OUTPUT) or flag == "--seed"):
            words += [flag, str(context.params[name])]
    return shlex.join(words)
