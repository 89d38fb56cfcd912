"""The layers hold every package, and the manual's three additions work as it says."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PACKAGES = ["beamsim", "ckm", "codebooks", "cli/beamsim_cli", "datasets/beamsim_datasets"]
CONTRACTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
    "contracts"
]
PAGE = (ROOT / "docs/architecture.md").read_text()


def test_every_subpackage_is_in_a_layer_and_in_the_manual():
    layered = {name for layer in CONTRACTS[0]["layers"] for name in layer.split(" | ")}
    for package in (ROOT / name for name in PACKAGES):
        inner = [file.stem for file in package.glob("[!_]*.py")]
        inner += [file.parent.name for file in package.glob("*/__init__.py")]
        assert package.name in layered or {f"{package.name}.{n}" for n in inner} <= layered
    assert {name for name in layered if f"`{name}`" not in PAGE} == {"beamsim.lower"}


def test_no_contract_has_an_exception():
    assert not [key for contract in CONTRACTS for key in contract if "ignore" in key]


def test_no_two_classes_share_a_name():
    files = [file for name in PACKAGES for file in (ROOT / name).rglob("*.py")]
    nodes = [node for file in files for node in ast.parse(file.read_text()).body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    ("heading", "expected"),
    [("A map", r"map +free-space"), ("A search", r"random +8\.0"), ("A reader", "2 with a path")],
)
def test_one_file_and_one_line_add(heading, expected, town_file, tmp_path):
    section = PAGE.split(f"### {heading}\n")[1].split("\n### ")[0]
    name, code = re.search(r"```python\n# (\S+)\n(.*?)```", section, re.S).groups()
    table, file, line = re.search(r"`(\w+)` in `(\S+)`:\s+```text\n(.*\n)", section).groups()
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.h5"))
    shutil.copy(town_file, tmp_path / "datasets/beamsim_datasets/bundled/etoile.h5")
    (tmp_path / name).write_text(code)
    source = (tmp_path / file).read_text()
    (tmp_path / file).write_text(re.sub(rf"(?m)^{table} = .\n", lambda m: m[0] + line, source))
    (tmp_path / "street.xyz").write_text("0 0 10\n20 5 1.5\n40 -5 1.5\n")

    command = re.search(r"Then `beamsim (.*?)`", section)[1].split()
    path = os.pathsep.join(str(tmp_path / part) for part in ("", "cli", "datasets"))
    done = subprocess.run(
        [sys.executable, "-m", "beamsim_cli", *command],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert re.search(expected, done.stdout), done.stderr
