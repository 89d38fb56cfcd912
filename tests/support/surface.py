"""Every public name, parameter, default, command and flag, as plain data."""

import importlib
import inspect

from typer.main import get_command

from beamsim_cli.main import app

PACKAGES = ("beamsim", "beamsim.ppi", "beamsim_datasets", "ckm", "codebooks")


def public_objects():
    """Each public function, class and member of a class, by its dotted name."""
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            yield f"{package.__name__}.{name}", (value := getattr(package, name))
            for owner in value.__mro__[::-1] if inspect.isclass(value) else ():
                if owner.__module__.startswith(PACKAGES):
                    for member in (m for m in vars(owner) if not m.startswith("_")):
                        yield f"{package.__name__}.{name}.{member}", getattr(value, member)


def commands(group=None, prefix=""):
    for name, command in (group or get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def surface():
    """For each name, its parameters in order, as "name", "name=default" or "*name=default"."""
    found = {name: _parameters(value) for name, value in public_objects()}
    for name, command in commands():
        found[f"beamsim {name}"] = [
            f"{'*' * flag.startswith('-')}{flag}" + ("" if p.required else f"={p.default}")
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        ]
    return found


def _parameters(value):
    function = value.__init__ if inspect.isclass(value) else value
    if not inspect.isfunction(function) or function.__module__ == "typing":
        return []
    return [
        f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}"
        + ("" if p.default is p.empty else f"={getattr(p.default, '__name__', p.default)}")
        for p in inspect.signature(value).parameters.values()
    ]
