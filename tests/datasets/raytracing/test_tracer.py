"""Small real Sionna traces."""

import struct
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import peers
from beamsim import InputError, InputWarning
from beamsim_datasets import Origin, TraceRecipe, from_sionna, load_site, summarise, trace_site
from beamsim_datasets.raytracing import sionna_solver, tracer
from beamsim_datasets.raytracing.example import example_streets
from beamsim_datasets.raytracing.sionna_scene import build_scene, import_sionna
from beamsim_datasets.raytracing.sionna_solver import PathHashTable, solve
from scenes import GROUND, assert_same_paths, mirror_site

SHAPE = """<shape type="ply" id="{0}"><string name="filename" value="{0}.ply"/>
<boolean name="face_normals" value="true"/><ref id="metal" name="bsdf"/></shape>"""
SCENE = f"""<scene version="2.1.0">
<bsdf type="itu-radio-material" id="metal"><string name="type" value="metal"/></bsdf>
{SHAPE.format("ground")}{SHAPE.format("roof")}</scene>"""
PLY = """ply\nformat binary_little_endian 1.0\nelement vertex 4
property float x\nproperty float y\nproperty float z
element face 2\nproperty list uchar int vertex_indices\nend_header\n"""


def square(x, y, z, half):
    corners = [[x + a * half, y + b * half, z] for a, b in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
    faces = struct.pack("<B3iB3i", 3, 0, 1, 2, 3, 0, 2, 3)
    return PLY.encode() + np.array(corners, "<f4").tobytes() + faces


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """A metal ground, and a roof over the grid point (31, 32)."""
    peers.sionna()
    folder = tmp_path_factory.mktemp("scene")
    (folder / "ground.ply").write_bytes(square(7, -90, 0, 200))
    (folder / "roof.ply").write_bytes(square(31, 32, 30, 2))
    (folder / "plain.xml").write_text(SCENE)
    options = {"radius_m": 30, "spacing_m": 20, "depth": 1, "diffraction": False, "batch": 3}
    return TraceRecipe(scene=str(folder / "plain.xml"), transmitter_m=(11, 12, 10), **options)


@pytest.fixture(scope="module")
def traced(recipe, tmp_path_factory):
    out = tmp_path_factory.mktemp("traced") / "plain.h5"
    trace_site(recipe, out)
    assert list(out.parent.iterdir()) == [out]
    return load_site(out)


def test_only_outdoor_points_are_kept(traced):
    assert len(traced) == 8
    assert [31, 32, 1.5] not in traced.positions_m.tolist()
    assert not summarise(traced).warnings


def test_free_space_loss_and_the_two_ray_closed_form(traced):
    """A metal ground reflects a vertical field with a coefficient of +1."""
    site = traced[np.linalg.norm(traced.positions_m[:, :2] - [11, 12], axis=1) > 1]
    exact = mirror_site(site.positions_m, [(), (GROUND,)], (11, 12, 10), reflection=1).paths
    assert_same_paths(site.paths, exact, rtol=1e-3, phase=False)
    np.testing.assert_array_equal(site.paths.interactions, exact.interactions)
    miss = np.abs(site.paths.gain.sum(axis=1) - exact.gain.sum(axis=1))
    assert (miss < 0.02 * np.abs(exact.gain[:, 0])).all()


def test_an_interrupted_trace_resumes(recipe, traced, tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trace_site(recipe, tmp_path / "a.h5", progress=interrupt)
    assert not (tmp_path / "a.h5").exists()
    with pytest.raises(InputError, match="unfinished trace"):
        trace_site(replace(recipe, depth=2), tmp_path / "a.h5")

    sizes = []
    monkeypatch.setattr(tracer, "solve", lambda *a: sizes.append(len(a[1])) or solve(*a))
    np.testing.assert_array_equal(
        trace_site(recipe, tmp_path / "a.h5").paths.gain, traced.paths.gain
    )
    assert sizes == [2]


def test_paths_from_python_give_sionnas_own_impulse_response(recipe):
    rt, scene = peers.sionna(), build_scene(tracer.load_town(recipe), recipe)
    scene.add(rt.Transmitter("second", position=[-5.0, 3.0, 8.0]))
    scene.add(rt.Receiver("user", position=[20.0, -7.0, 2.0]))
    paths = rt.PathSolver()(scene, max_depth=1, samples_per_src=10_000)
    with pytest.raises(InputError, match="transmitters 0 to 1"):
        from_sionna(paths)
    site = from_sionna(paths, transmitter=1)
    theirs = paths.cir(normalize_delays=False, out_type="numpy")[0][0, 0, 1, 0, :, 0]
    np.testing.assert_allclose(site.paths.gain[0], theirs, rtol=5e-3)
    assert site.transmitter_m.tolist() == [-5, 3, 8]


@pytest.fixture(scope="module")
def crossing(tmp_path_factory):
    """A recipe with reflections and diffraction, its scene, and receivers along a street."""
    peers.sionna()
    file = tmp_path_factory.mktemp("streets") / "streets.geojson"
    file.write_text(example_streets())
    options = {"origin": Origin(48, 11), "radius_m": 60, "rays": 2000, "depth": 2, "max_paths": 99}
    recipe = TraceRecipe(scene=str(file), transmitter_m=(5, -5, 12), **options)
    points = np.column_stack([np.linspace(-60, 60, 12), np.full(12, 3), np.full(12, 1.5)])
    return build_scene(tracer.load_town(recipe), recipe), points, recipe


def test_the_batch_changes_no_path_even_where_hashes_collide(crossing):
    together, apart = (solve(*crossing, PathHashTable(211, receivers)) for receivers in (12, 6))
    for name, values in together.arrays().items():
        np.testing.assert_array_equal(values, apart.arrays()[name])
    assert 0 < together.counts.sum() < solve(*crossing, PathHashTable(10**6, 12)).counts.sum()


def test_a_receiver_gets_sionnas_paths_but_the_rims_though_the_buffer_fills(crossing, monkeypatch):
    monkeypatch.setattr(sionna_solver, "_BOUNCES_PER_CANDIDATE", 200)
    rt, (scene, _, recipe) = peers.sionna(), crossing
    ours = solve(*crossing, PathHashTable.sized_for(recipe))[-1:]
    for name in list(scene.receivers)[:-1]:
        scene.remove(name)
    options = {"diffraction": True, "edge_diffraction": True, "refraction": False}
    theirs = rt.PathSolver(deterministic=True)(scene, max_depth=2, samples_per_src=2000, **options)
    assert ours.counts > 20
    theirs = from_sionna(theirs).paths.strongest(99)
    off_the_rim = theirs.delay_s * 3e8 > 800  # The town is 150 m wide, and its ground far wider.
    assert off_the_rim.any()
    np.testing.assert_array_equal(ours.gain[ours.present], theirs.gain[~off_the_rim])


def test_memory_sets_the_batch_and_only_then_the_table(monkeypatch):
    def sized(memory_gb, rays):
        monkeypatch.setattr(sionna_solver, "memory_bytes", lambda: memory_gb * 1e9)
        return PathHashTable.sized_for(
            TraceRecipe(scene="etoile", transmitter_m=(0, 0, 9), rays=rays)
        )

    small, large = sized(2, 50_000), sized(16, 50_000)
    assert small.slots == large.slots < sized(16, 500_000).slots
    assert small.receivers < large.receivers
    with pytest.warns(InputWarning, match="paths may be lost"):
        assert sized(1, 2_000_000).receivers == 1


@pytest.mark.parametrize(("llvm", "cause"), [(15, "too old"), (-1, "no usable LLVM")])
def test_a_missing_or_old_llvm_is_explained(monkeypatch, llvm, cause):
    drjit = SimpleNamespace(
        detail=SimpleNamespace(llvm_version=lambda: (llvm, 0, 0)),
        has_backend=lambda backend: False,
        JitBackend=SimpleNamespace(CUDA=1),
    )
    monkeypatch.setitem(sys.modules, "drjit", drjit)
    with pytest.raises(InputError, match=f"{cause}.*libllvm19"):
        import_sionna()


def test_several_masts_share_one_grid(recipe, tmp_path):
    other = (50.0, -30.0, 14.0)
    trace_site(replace(recipe, other_masts_m=[other], batch=50), tmp_path / "two.h5")
    first, second = load_site(tmp_path / "two.h5").values()
    np.testing.assert_array_equal(first.positions_m, second.positions_m)
    assert len(first) == 16 and tuple(second.transmitter_m) == other
    for site in (first, second):
        direct = mirror_site(site.positions_m, [()], tuple(site.transmitter_m)).paths
        np.testing.assert_allclose(site.paths.delay_s.min(axis=1), direct.delay_s[:, 0], rtol=1e-4)
