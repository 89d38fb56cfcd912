"""A damaged file gives a result or our own error."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

from beamsim import InputError, InputWarning
from beamsim_datasets import (
    load_site,
    read_fingerprints,
    read_measurements,
    read_positions,
    save_site,
    summarise,
)
from foreign_files import SETUP_TEXT, p2m_text, txrx_text, write_deepmimo_v2, write_deepmimo_v3
from scenes import STREET, mirror_site, street_points

pytestmark = pytest.mark.slow
SITE = mirror_site(street_points(3, 0), STREET[:2])
TOKENS = [b"", b"0", b"-1", b"nan", b"inf", b"1e308", b"9" * 20, b"\n", b'"', b",", b";", b"\xff\0"]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["number", "splice", "cut"]),
        st.integers(0, 9999),
        st.sampled_from(TOKENS) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=3,
)


def mutate(content, edits):
    for kind, place, token in edits:
        numbers = list(re.finditer(rb"[-\d.e]+", content))
        start = len(content) * place // 10_000
        end = len(content) if kind == "cut" else start + 1
        if kind == "number" and numbers:
            start, end = numbers[place % len(numbers)].span()
        content = content[:start] + token + content[end:]
    return content


def attempt(read, source):
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        result = read(source)
        if read is load_site:
            assert np.isfinite(result.paths.gain).all()
            summarise(result)


def write_insite(folder, phase=True):
    (folder / "a.paths.t001_01.r002.p2m").write_text(p2m_text(SITE, phase=phase))
    (folder / "a.txrx").write_text(txrx_text({1: 0}))
    (folder / "a.setup").write_text(SETUP_TEXT)


FOLDERS = {
    "insite": write_insite,
    "insite without phases": lambda folder: write_insite(folder, phase=False),
    "v2": lambda folder: write_deepmimo_v2(SITE, folder),
    "v3": lambda folder: write_deepmimo_v3(SITE, folder),
    "v4": lambda folder: save_site(SITE, folder),
}
TABLES = {
    read_positions: "x_m,y_m\n1.5,2\n3,4\n",
    read_measurements: "lat,lon,power_0,power_1_db\n48.1,2.1,0.5,-3\n48.1001,2.1,0.1,-9\n",
    read_fingerprints: "WAP001,WAP002,LONGITUDE,LATITUDE\n-50,100,-7500,4864900\n-9,-7,-7,486\n",
}


@pytest.mark.parametrize("kind", FOLDERS)
@given(which=st.integers(0, 99), edits=EDITS)
def test_folders(tmp_path_factory, kind, which, edits):
    FOLDERS[kind](folder := tmp_path_factory.mktemp("site"))
    files = sorted(folder.iterdir())
    file = files[which % len(files)]
    file.write_bytes(mutate(file.read_bytes(), edits))
    attempt(load_site, folder)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.npz", "a.mat", "a.h5"])
@given(edits=EDITS)
def test_site_files(tmp_path, name, edits):
    save_site(SITE, file := tmp_path / name)
    file.write_bytes(mutate(file.read_bytes(), edits))
    attempt(load_site, file)


@pytest.mark.parametrize("read", TABLES)
@given(edits=EDITS)
def test_tables(tmp_path, read, edits):
    (tmp_path / "a.csv").write_bytes(mutate(TABLES[read].encode(), edits))
    attempt(read, tmp_path / "a.csv")


@given(place=st.integers(0, 30), value=st.floats() | st.integers(-2, 9))
def test_the_deepmimo_v2_stream(tmp_path, place, value):
    write_deepmimo_v2(SITE, tmp_path)
    stream = loadmat(tmp_path / "s.1.CIR.mat")["CIR_array_full"]
    stream.flat[place] = value
    savemat(tmp_path / "s.1.CIR.mat", {"CIR_array_full": stream})
    attempt(load_site, tmp_path)
