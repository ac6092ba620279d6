"""The layouts that `trackfit inspect` proposes, and what it says that it leaves out."""

import tomllib

import awkward as ak
import numpy as np
import pytest
import uproot

import trackfit
from trackfit.cli import main

COUNT = 60
RANDOM = np.random.default_rng(1)
LAYER = np.tile(np.arange(4), (COUNT, 1))
X, Y = RANDOM.normal(0, 5, (2, COUNT, 1)) + RANDOM.normal(0, 0.1, (2, COUNT, 1)) * LAYER
HOLES = RANDOM.random(X.shape) < 0.1
EVENT = np.repeat(np.arange(COUNT), 4)


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(**trees):
        with uproot.recreate(path := tmp_path / "t.root") as file:
            for name, columns in trees.items():
                columns = {key: ak.to_packed(ak.Array(values)) for key, values in columns.items()}
                file.mktree(name, {key: values.type.content for key, values in columns.items()}).extend(columns)
        assert main(["inspect", str(path)]) == 0
        config = tomllib.loads(text := capsys.readouterr().out)
        left_out = " ".join(line for line in text.splitlines() if "Left out" in line)
        return config, trackfit.read(path, config) if config else None, left_out

    return run


def lists(values):
    return ak.from_regular(ak.Array(np.ascontiguousarray(values)))


@pytest.mark.parametrize("pattern", ["{}{}", "plane{1}_{0}", "hit{}_{}", "d{1}_{0}", "{}Pos", "{}_dut_{}"])
@pytest.mark.parametrize("marker", [np.nan, -999.9])
def test_planes_and_their_marker(inspect, pattern, marker):
    stored = {axis: np.where(HOLES, marker, values).astype("f4") for axis, values in (("x", X), ("y", Y))}
    if pattern == "{}Pos":
        columns = {pattern.format(axis): values for axis, values in stored.items()}
    else:
        columns = {pattern.format(axis, k + 8): v[:, k].copy() for k in (2, 0, 3, 1) for axis, v in stored.items()}
    config, tracks, _ = inspect(t=columns)
    assert ak.flatten(tracks.hits.z).tolist() == (100 * LAYER[~HOLES]).tolist()
    np.testing.assert_allclose(ak.flatten(tracks.hits.x), X[~HOLES] / (1000 if "dut" in pattern else 1), rtol=1e-6)
    assert config["fit"] == {"reference": "first_hit"}


@pytest.mark.parametrize("arms", [("Dc1Hits", "Dc2Hits"), ("front", "back")])
def test_arms_are_joined_and_the_rest_is_named(inspect, arms):
    columns = {f"{arm}_{axis}": lists(v) for arm in arms[::-1] for axis, v in zip("xyz", (X, Y, LAYER), strict=True)}
    columns |= {f"{arm}_trackID": lists(0 * LAYER + 1) for arm in arms}
    columns |= {f"{name}_{axis}": lists(X[:, :2]) for name in ("calo", "mom", "true") for axis in "xy"}
    config, tracks, left_out = inspect(t=columns, other={"x": X[0], "y": Y[0]})
    assert [part["track"] for part in config["input"]["subdetector"]] == [f"{arm}_trackID" for arm in arms]
    assert tracks.hits.z[0].tolist() == [0, 100, 200, 300, 1300, 1400, 1500, 1600]
    assert "calo_x, calo_y" in left_out and "other" in left_out and "mom" not in left_out and "true" not in left_out


def test_steps_in_thick_chambers_without_track_ids(inspect):
    z = 800 * LAYER + RANDOM.normal(0, 30, X.shape)
    hits = {"fEvent": EVENT, "chamberNb": LAYER.ravel(), "fX": X.ravel(), "fY": Y.ravel(), "fZ": z.ravel()}
    config, tracks, left_out = inspect(Primaries={"fX": X[0], "fY": Y[0]}, Hits=hits)
    assert tracks.hits.z.tolist() == z.tolist() and config["fit"] == {"reference": "first_hit"} and not left_out


def test_pixel_numbers_and_a_plane_column(inspect):
    column, row = (np.rint(20 * values + 500).astype(int).ravel() for values in (X, Y))
    hits = inspect(t={"event": EVENT, "plane": LAYER.ravel() + 3, "col": column, "row": row})[1].hits
    assert hits.z.tolist() == (100 * LAYER).tolist() and np.allclose(ak.flatten(hits.x), 0.05 * column)


def test_barrels_and_end_caps(inspect):
    barrel, phi = LAYER < 2, RANDOM.uniform(-3, 3, X.shape)
    r = np.where(barrel, 30 + 30 * LAYER, RANDOM.uniform(50, 200, X.shape))
    z = np.where(barrel, RANDOM.uniform(-200, 200, X.shape), 200 * LAYER)
    places = {"x": r * np.cos(phi), "y": r * np.sin(phi), "z": z, "volume": 1 + LAYER // 2}
    hits = inspect(t={name: lists(values) for name, values in places.items()})[1].hits
    assert hits.err_z[0].tolist() == [0.1, 0.1, 0, 0]
    np.testing.assert_allclose(np.hypot(hits.err_x, hits.err_y)[0], 0.1 * np.sqrt([1, 1, 2, 2]))


def test_hits_on_surfaces_are_preferred_if_some_have_no_point(inspect):
    columns = {"surface": LAYER, "loc0": X, "z": LAYER} | dict.fromkeys("xy", np.where(HOLES, np.nan, X))
    assert (
        inspect(t={f"hit_{name}": lists(values) for name, values in columns.items()})[1].hits.loc0.tolist()
        == X.tolist()
    )


def test_planes_of_strips_are_named(inspect):
    assert "x0, y1, x2, y3" in inspect(t={f"{'xy'[k % 2]}{k}": X[:, k].copy() for k in range(4)})[2]


def test_a_test_beam_fits_as_its_owners_fitted_it(shared, capsys):
    pytest.importorskip("hdf5plugin", reason="needs trackfit[hdf5]")
    path = shared / "public/testbeam/Tracks_result.h5"
    assert main(["inspect", str(path), "--tree", "Tracks_DUT_1"]) == 0
    tracks = trackfit.read(path, tomllib.loads(capsys.readouterr().out), carry=["slope_?"])
    fitted = trackfit.fit(tracks, field=0, reference="first_hit")
    assert ak.mean(fitted.status == 0) > 0.99
    assert np.nanmedian(abs(ak.to_numpy(fitted.tx - tracks.slope_0 / tracks.slope_2))) < 1e-3


@pytest.mark.parametrize("entries, partial", [(100, False), (5000, True)])
def test_ranges_of_a_part_say_so(tmp_path, capsys, entries, partial):
    (path := tmp_path / "t.csv").write_text("event,x\n" + "".join(f"{i},0.5\n" for i in range(entries)))
    assert main(["inspect", str(path)]) == 0
    text = capsys.readouterr().out
    assert ("first entries only" in text) == partial == (f"0 to {entries - 1}" not in text)
