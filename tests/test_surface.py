"""What a release's manual showed still stands, and all that is offered now is documented."""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest

from surface import public_objects, surface

RELEASES = sorted((Path(__file__).parent / "samples").glob("v*/surface.json"))
# CHANGELOG.md gives the reason for each default that has changed.
CORRECTED = {f"*{name}=35.7": f"*{name}=8.93" for name in ("--probe-us", "probe_us")}
# These defaults mean what they meant, and are only spelt in another way.
RESPELT = re.compile(r"(probe.error.db|common.error.db|pattern)=.*")


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.parent.name)
def test_every_name_parameter_default_command_and_flag_of_a_manual_stands(release):
    now = {name: [RESPELT.sub(r"\1=", p) for p in own] for name, own in surface().items()}
    for name, released in json.loads(release.read_text()).items():
        assert name in now
        released = [RESPELT.sub(r"\1=", CORRECTED.get(p, p)) for p in released]
        in_order = [p for p in released if not p.startswith("*")]
        for old, new in zip(in_order, now[name], strict=False):
            assert new == old or new.startswith(f"{old}="), name
        for old in released:
            assert any(new == old or new.startswith(f"{old}=") for new in now[name]), (name, old)
        assert all("=" in new for new in now[name] if new not in released), name


def test_every_public_name_is_documented():
    bare = [
        name for name, value in public_objects() if _has_code(value) and not inspect.getdoc(value)
    ]
    assert not bare


def test_every_parameter_of_a_public_function_or_class_is_documented():
    missing = []
    for name, value in public_objects():
        top_level = re.fullmatch(r"(beamsim\.ppi|\w+)\.\w+", name)
        if top_level and (inspect.isfunction(value) or dataclasses.is_dataclass(value)):
            text = " ".join(owner.__doc__ or "" for owner in getattr(value, "__mro__", [value]))
            parameters = [p for p in inspect.signature(value).parameters if p[0] != "_"]
            missing += [f"{name}({p})" for p in parameters if not re.search(rf"\b{p}\b", text)]
    assert not missing


@pytest.mark.parametrize("package", ["beamsim", "beamsim_datasets", "ckm", "codebooks"])
def test_the_library_names_no_flag(package):
    """A recipe's own command line is the one exception."""
    for file in Path(__import__(package).__file__).parent.rglob("*.py"):
        messages = re.findall(r"(?:Error|warn)\(\s*(?:f?\".*\"\s*)+", file.read_text())
        assert not re.findall(r"--[a-z].*", " ".join(messages)), file


def _has_code(value):
    return inspect.isfunction(value) or inspect.isclass(value) or isinstance(value, property)
