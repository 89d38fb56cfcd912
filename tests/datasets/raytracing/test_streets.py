"""Street maps and map errors, as geometry: only the last tests trace."""

import gzip
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyproj import Proj

import peers
from beamsim import InputError, InputWarning, file_reports
from beamsim_datasets import Origin, TraceRecipe, load_site, save_site
from beamsim_datasets.raytracing import street_file
from beamsim_datasets.raytracing.example import example_streets
from beamsim_datasets.raytracing.sionna_scene import build_scene
from beamsim_datasets.raytracing.sionna_solver import PathHashTable, solve
from beamsim_datasets.raytracing.town import Mesh, group_buildings, perturb
from beamsim_datasets.raytracing.tracer import load_town
from beamsim_datasets.sites.io import BUNDLED

pytestmark = pytest.mark.filterwarnings("ignore:.*buildings span only")
ORIGIN = Origin(-33.9, 151.2)
PLANE = Proj(proj="aeqd", lat_0=-33.9, lon_0=151.2, ellps="WGS84")


def box(x, y, width=10, depth=10):
    return [(x, y), (x + width, y), (x + width, y + depth), (x, y + depth), (x, y)]


def degrees(ring):
    return [PLANE(x, y, inverse=True) for x, y in ring]


def geojson(*buildings):
    features = [
        {
            "type": "Feature",
            "properties": tags,
            "geometry": {"type": "Polygon", "coordinates": [degrees(ring) for ring in rings]},
        }
        for tags, *rings in buildings
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def osm(ways, relations=(), without=()):
    """Unsorted, with the negative numbers of an editor's unsent work."""
    nodes = {p: -i for i, p in enumerate({p: 0 for _, line in ways for p in line}, 1)}

    def tagged(tags):
        return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())

    text = ""
    for i, (tags, members) in enumerate(relations, 1):
        listed = "".join(f'<member type="way" ref="{w}" role="{r}"/>' for w, r in members.items())
        text += f'<relation id="{i}">{listed}{tagged({"type": "multipolygon", **tags})}</relation>'
    for i, (tags, line) in enumerate(ways, 1):
        text += f'<way id="{i}">' + "".join(f'<nd ref="{nodes[p]}"/>' for p in line)
        text += f"{tagged(tags)}</way>"
    for (place, i), (lon, lat) in zip(nodes.items(), degrees(nodes), strict=True):
        text += f'<node id="{i}" lat="{lat:.7f}" lon="{lon:.7f}"/>' * (place not in without)
    return f'<?xml version="1.0"?><osm version="0.6">{text}</osm>'


HOUSE = ({"building": "yes", "height": "10"}, box(10, 10))


@pytest.fixture
def town_of(tmp_path):
    peers.sionna()

    def load(content, name="map", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        options = {"transmitter_m": (0, 0, 5), "origin": ORIGIN} | options
        return load_town(TraceRecipe(scene=str(tmp_path / name), **options))

    return load


def volumes(town):
    """By the divergence theorem, which needs every face to look outwards. Floors at z = 0 add 0."""
    return [
        sum(np.linalg.det(mesh.vertices_m[mesh.faces]).sum() / 6 for mesh in building.meshes)
        for building in town.buildings
    ]


@pytest.mark.parametrize(
    ("tags", "height_m", "report"),
    [
        ({"height": "12,5 m"}, 12.5, "2 stated"),
        ({"HEIGHT": 7}, 7, "2 stated"),
        ({"height": "100 ft"}, 30.48, "2 stated"),
        ({"height": "20'6\""}, 6.2484, "2 stated"),
        ({"height": "tall", "building:levels": "4", "roof:levels": "1"}, 15, "1 from storeys"),
        ({"height": -1}, 10, "1 guessed"),
        ({"height": None}, 10, "1 guessed"),
    ],
)
def test_heights(town_of, tags, height_m, report):
    town = town_of(geojson(({"building": "yes", **tags}, box(30, 0)[::-1]), HOUSE))
    assert volumes(town) == pytest.approx([100 * height_m, 1000], rel=3e-3)
    assert report in town.metadata["heights"]


def test_every_format_gives_the_same_town(town_of, tmp_path):
    import osmium

    text = osm([HOUSE, ({"highway": "residential"}, box(-30, 0)), ({"building": "no"}, box(50, 0))])
    with osmium.SimpleWriter(tmp_path / "a.pbf") as writer:
        for item in osmium.FileProcessor(osmium.io.FileBuffer(text.encode(), "osm")):
            writer.add(item)
    packed = (tmp_path / "a.pbf").read_bytes()
    plain = geojson(({"height": 10}, HOUSE[1]), ({"leisure": "park"}, box(50, 0))).encode(
        "utf-8-sig"
    )
    for content in (text, gzip.compress(text.encode()), packed, plain):
        town = town_of(content)
        np.testing.assert_allclose(town.buildings[0].footprint.bounds, [10, 10, 20, 20], atol=0.02)
        assert volumes(town) == pytest.approx([1000], rel=3e-3)
        assert ("OpenStreetMap" in town.metadata.get("credit", "")) == (content is not plain)


def overpass(*ways):
    elements = [
        {
            "type": "way",
            "id": i,
            "tags": tags,
            "geometry": [{"lon": lon, "lat": lat} for lon, lat in degrees(ring)],
        }
        for i, (tags, ring) in enumerate(ways)
    ]
    return json.dumps({"version": 0.6, "elements": elements})


def relation_with_geometry(tags, ring):
    corners = "".join(f'<nd lat="{lat:.7f}" lon="{lon:.7f}"/>' for lon, lat in degrees(ring))
    listed = "".join(f'<tag k="{k}" v="{v}"/>' for k, v in {"type": "multipolygon", **tags}.items())
    member = f'<member type="way" ref="5" role="outer">{corners}</member>'
    return f'<osm version="0.6"><relation id="1">{member}{listed}</relation></osm>'


def beside_the_house(**tags):
    return geojson(HOUSE, ({"building": "yes", **tags}, box(40, 10)))


ROOF = {"building:part": "yes", "min_height": "8", "height": "10"}
EXPORTS_OF_ONE_HOUSE = {
    "Overpass JSON": overpass(HOUSE, ({"highway": "service"}, box(40, 10))),
    "GeoJSON lines": "\n".join(
        map(json.dumps, json.loads(beside_the_house(building="no"))["features"])
    ),
    "a relation's own geometry": relation_with_geometry(*HOUSE),
    "deleted in an editor": osm([HOUSE, (HOUSE[0], box(40, 10))]).replace(
        '<way id="2"', '<way action="delete" id="2"'
    ),
    "a room in a cellar": beside_the_house(
        **{"building": "no", "building:part": "yes", "indoor": "room", "level": "-2;-1"}
    ),
    "underground": beside_the_house(is_underground=True),
    "an underground kind": beside_the_house(building="underground"),
    "a tunnel": beside_the_house(tunnel="yes"),
    "demolished": beside_the_house(building="demolished"),
    "nulls from pandas": geojson(
        ({**HOUSE[0], "is_underground": np.nan}, HOUSE[1]),
        ({"building": np.nan, "leisure": "park"}, box(40, 10)),
    ),
    "tags as JSON text": geojson(({"tags": json.dumps(HOUSE[0])}, HOUSE[1])),
    "a closed line": geojson(HOUSE)
    .replace('"Polygon", "coordinates": [[', '"LineString", "coordinates": [')
    .replace("]]]", "]]"),
    "no storeys": beside_the_house(**{"building:levels": 0}),
    "no height": beside_the_house(height=0),
    "building is false": beside_the_house(building=False),
    "ogr2ogr": geojson(({"building": "yes", "other_tags": '"name"=>"A","height"=>"10"'}, HOUSE[1])),
}


@pytest.mark.parametrize("name", EXPORTS_OF_ONE_HOUSE)
def test_an_export_gives_only_what_stands_above_the_ground(town_of, name):
    assert volumes(town_of(EXPORTS_OF_ONE_HOUSE[name])) == pytest.approx([1000], rel=3e-3)


def test_an_unfinished_answer_of_overpass_is_refused(town_of):
    answer = json.loads(overpass(HOUSE)) | {"remark": "runtime error: Query timed out"}
    with pytest.raises(InputError, match="unfinished: runtime error"):
        town_of(json.dumps(answer))


def test_a_part_that_is_only_a_roof_keeps_the_walls(town_of):
    (house,) = town_of(geojson(HOUSE, (ROOF, HOUSE[1]))).buildings
    assert min(mesh.vertices_m[:, 2].min() for mesh in house.meshes) == 0


def test_a_few_building_tags_do_not_hide_the_other_footprints(town_of):
    plain = [({"height": 5}, box(x, 40)) for x in (0, 20, 40)]
    with file_reports() as reports:
        town = town_of(geojson(HOUSE, *plain, ({"leisure": "park"}, box(-40, 0))))
    assert sorted(volumes(town)) == pytest.approx([500, 500, 500, 1000], rel=3e-3)
    assert reports[0].left_out == {"polygons other than buildings": 1}
    assert reports[0].assumed["buildings"].startswith("3 polygons")


def test_a_multipolygon_keeps_its_courtyard_and_the_tower_in_it(town_of):
    outer = box(10, 10, 50, 50)
    lines = [outer[:3], outer[2:][::-1], box(20, 20, 30, 30), box(30, 30)]
    members = {1: "outer", 2: "outer", 3: "inner", 4: "outer"}
    town = town_of(osm([({}, line) for line in lines], [(HOUSE[0], members)]))
    assert volumes(town) == pytest.approx([10 * (2500 - 900 + 100)], rel=3e-3)
    areas = [np.linalg.det(np.stack([r[:-1], r[1:]], 1)).sum() / 2 for r in town.outlines()]
    assert sorted(areas) == pytest.approx([-900, 100, 2500], rel=3e-3)


def test_parts_take_the_place_of_their_outline(town_of):
    tower = ({"building:part": "yes", "height": "40"}, box(10, 10))
    arch = ({"building:part": "yes", "min_height": "6"}, box(20, 10))
    text = osm([(HOUSE[0], box(10, 10, 30)), tower, arch])
    town = town_of(text, transmitter_m=(25, 15, 3))
    assert volumes(town) == pytest.approx([4000 + 400 + 1000], rel=3e-3)


def test_cut_and_invalid_rings_are_mended_or_counted(town_of):
    bow_tie = [(30, 0), (40, 10), (40, 0), (30, 10), (30, 0)]
    ways = [HOUSE, (HOUSE[0], bow_tie), (HOUSE[0], [(50, 0), (60, 0), (50, 0)])]
    town = town_of(osm(ways, [(HOUSE[0], {99: "outer"})], without=[(10, 10)]))
    assert volumes(town) == pytest.approx([500, 500], rel=5e-3)
    assert town.metadata["buildings"].startswith("2, of which 1 cut at the extract's edge; 2 with")


ENTITY = '<?xml version="1.0"?><!DOCTYPE {0} [<!ENTITY h "10">]>'


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (osm([HOUSE]), {"origin": Origin(-33.9, 152.2)}, "92 km from.*-33.899"),
        (osm([HOUSE]), {"origin": Origin(33.9, -28.8)}, "20,015 km from"),
        (osm([HOUSE]), {"origin": None}, "needs `origin`"),
        (osm([HOUSE]), {"transmitter_m": (15, 15, 9)}, "inside a building 10 m high"),
        (osm([HOUSE]), {"transmitter_m": (2000, 0, 9)}, "no building with an area within"),
        (osm([HOUSE]), {"transmitter_m": (0, 0, 0)}, "not above the ground"),
        (osm([HOUSE]), {"ground": "lawn"}, "`ground`"),
        (osm([({"highway": "path"}, box(0, 0))]), {}, "holds no building"),
        (osm([HOUSE])[:-20], {}, "not readable as OpenStreetMap"),
        (ENTITY.format("osm") + osm([HOUSE])[21:].replace('"10"', '"&h;"'), {}, "entities"),
        (ENTITY.format("scene") + '<scene version="2.1.0"/>', {}, "entities"),
        (geojson(HOUSE)[:-9], {}, "not readable as GeoJSON"),
        (geojson(HOUSE).replace("151.", "334000."), {}, "WGS 84"),
        ('{"buildings": []}', {}, "not readable as GeoJSON"),
        ("", {"name": "a.osm"}, "is empty"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_faults_are_explained(town_of, content, options, message):
    with pytest.raises(InputError, match=message):
        town_of(content, **options)


def test_the_size_limit_counts_unpacked_bytes(town_of, monkeypatch):
    monkeypatch.setitem(street_file.MAX_BYTES, "osm", 1_000_000)
    with pytest.raises(InputError, match="over 1 MB"):
        town_of(gzip.compress(osm([HOUSE]).encode() + b" " * 1_000_000))


def test_a_grid_beyond_the_map_is_doubted(town_of):
    with pytest.warns(InputWarning, match="span only 6%"):
        town_of(osm([HOUSE]), radius_m=20)


def test_map_errors_have_their_stated_sizes(town_of):
    one = town_of(osm([HOUSE]))
    town = replace(one, buildings=one.buildings * 1000)
    spoiled = perturb(town, 0, (0, 0, 5)).buildings
    corners = np.array([building.vertices_m for building in spoiled])
    x, y = (corners[:, -1] - corners[:, 0])[:, :2].T
    assert len(spoiled) == pytest.approx(950, abs=20)
    assert corners.mean(axis=1)[:, :2].std(axis=0) == pytest.approx([1.5, 1.5], rel=0.1)
    assert np.degrees(np.arctan2(y, x)).std() == pytest.approx(2, rel=0.1)
    assert corners[..., 2].max(axis=1).std() == pytest.approx(2, rel=0.1)
    assert not corners[..., 2].min(axis=1).any()
    centres = [building.footprint.centroid.coords[0] for building in spoiled]
    np.testing.assert_allclose(centres, corners.mean(axis=1)[:, :2], atol=0.02)
    first = [perturb(one, seed, (0, 0, 5)).buildings[0].vertices_m for seed in (0, 1)]
    assert np.array_equal(first[0], corners[0])
    assert not np.array_equal(*first)


def test_map_errors_never_bury_the_base_station(town_of):
    one = town_of(osm([HOUSE]))
    spoiled = perturb(replace(one, buildings=one.buildings * 50), 0, (15, 15, 11)).buildings
    assert 10 < max(building.vertices_m[:, 2].max() for building in spoiled) <= 11


def test_roofs_find_their_walls_in_a_terrace_and_merged_houses_part(town_of):
    places = (10, 20, 50, 70)
    town = town_of(geojson(*((HOUSE[0], box(x, 10)) for x in places)))
    a, b, c, d = (building.meshes[0] for building in town.buildings)
    flat = [(m.vertices_m[m.faces][..., 2] == 10).all(axis=1) for m in (a, b)]
    merged = Mesh(
        np.vstack([c.vertices_m, d.vertices_m]), np.vstack([c.faces, d.faces + 8]), c.material
    )
    found = group_buildings(
        [b.only(flat[1]), a.only(~flat[0]), b.only(~flat[1]), a.only(flat[0]), merged]
    )
    assert sorted(round(f.vertices_m[:, 0].mean()) - 5 for f in found) == list(places)
    assert volumes(replace(town, buildings=found)) == pytest.approx([1000] * 4, rel=3e-3)


def test_a_site_file_keeps_the_origin_and_buildings(tmp_path):
    sample = load_site(Path(__file__).parents[2] / "samples/v2/site.h5")
    save_site(sample[:3], tmp_path / "a.h5")
    for site in (sample, load_site(tmp_path / "a.h5")):
        assert site.origin == Origin(48.8738, 2.295)
        assert [len(ring) for ring in site.buildings] == [5, 4]
        assert site.buildings[1][2].tolist() == [30.5, 60]


def test_the_bundled_twin(etoile):
    twin = load_site("etoile-twin")
    assert BUNDLED["etoile-twin"].stat().st_size < 2e6
    assert "--map-error" in twin.metadata["recipe"]
    assert twin.metadata["credit"] == etoile.metadata["credit"]
    assert (twin.transmitter_m == etoile.transmitter_m).all()
    assert not twin.covered.all()


@pytest.mark.parametrize(
    ("place", "origin", "x_m"),
    [
        ("--position 5,0,12 --origin 48,11", Origin(48, 11), 5),
        ("--position 48,11.000067,12 --origin 48,11", Origin(48, 11), 5),
        ("--position 48,11.000067,12 --map-error", Origin(48, 11.000067), 0),
    ],
)
def test_the_command_traces_a_street_map(cli, place, origin, x_m):
    peers.sionna()
    Path("streets.geojson").write_text(example_streets())
    answer = cli(f"site trace streets.geojson {place} --radius 40 --grid 20 --depth 0 --out a.h5")
    assert "5 stated, 2 from storeys, 1 guessed" in answer.err
    site = load_site("a.h5")
    assert (site.origin, "map error" in site.metadata) == (origin, "error" in place)
    np.testing.assert_allclose(site.transmitter_m, [x_m, 0, 12], atol=0.01)
    assert len(site.buildings) == 9  # Eight outlines and one courtyard.
    assert 0 < site.covered.sum() < len(site) < 25


@peers.needs_shared
def test_line_of_sight_in_new_york_agrees_with_wireless_insite():
    peers.sionna()
    theirs = load_site(peers.SHARED / "insite-newyork", transmitter=1)
    theirs = theirs[theirs.covered]
    recipe = TraceRecipe(
        scene=str(peers.SHARED / "osm-newyork/map.osm"),
        transmitter_m=tuple(theirs.transmitter_m),
        origin=Origin(40.6855030, -73.8450928),
        depth=0,
    )
    scene = build_scene(load_town(recipe), recipe)
    ours = solve(scene, theirs.positions_m, recipe, PathHashTable.sized_for(recipe))
    sees = ((theirs.paths.interactions == 0) & theirs.paths.present).any(axis=1)
    assert np.mean(sees == (ours.counts > 0)) > 0.97
