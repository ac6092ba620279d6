"""Passive sheets without nodes of their own: against dense least squares, and against the fit that gives them nodes."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy import PERIGEE, Bench, dense_fit, same_bits, values

import trackfit
from trackfit import Cylinder, Detector, Disc, FieldMap, Material, Plane
from trackfit.simulate import beam, collisions, simulate
from trackfit.tracks import engine, tiers

pytestmark = pytest.mark.filterwarnings("ignore::trackfit.SlipWarning")
DATA = Path(__file__).parents[2] / "data"
SENSOR = dict(material="silicon", thickness=0.3, resolution=(0.01, 0.05))


@pytest.fixture
def both(monkeypatch):
    """The usual fit, the one with a node at every sheet, and the share of tracks that the first fitted folded."""

    def run(tracks, detector, **settings):
        unfolded, bind = [0], engine.Worker.bind

        def counting(worker, tier):
            unfolded.append(0 if "folded" in tier.needs else int(worker.job["tracks"]) or len(tracks))
            return bind(worker, tier)

        with monkeypatch.context() as patch:
            patch.setattr(engine.Worker, "bind", counting)
            folded = trackfit.fit(tracks, detector, threads=1, **settings)
            share = 1 - max(unfolded) / len(tracks)
            patch.setattr(tiers, "_AT_EVERY_SHEET", {"passives"})
            return folded, trackfit.fit(tracks, detector, threads=1, **settings), share

    return run


def assert_agree(ours, theirs, time=False):
    """All but a few, which one of the two fits took through another pass."""
    names = [name for name in ours.fields if name != "cov"][:5] if "loc0" in ours.fields else ours.fields[9:14]
    found, expected = (ak.to_numpy(trackfit.covariance(each, time)) for each in (ours, theirs))
    errors = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    shifts = abs(values(ours, [*names, "t"][: 5 + time]) - values(theirs, [*names, "t"][: 5 + time])) / errors
    assert np.quantile(shifts.max(axis=1), 0.97) < 0.03
    assert np.quantile((abs(found - expected) / errors[:, None] / errors[..., None]).max(axis=(1, 2)), 0.97) < 0.02


@pytest.mark.parametrize("bz", [2.0, -3.0])
@pytest.mark.parametrize("passive", [(0, 4), (2, 3, 4), (0, 1, 3, 4, 7)], ids=str)
def test_against_least_squares(bz, passive, both):
    truth, paths = (0.3, -4, 1.1, 1.0, 0.7), np.arange(1, 11) * 60
    bench = Bench(bz, material=Material(x0=100.0, a=28, z=14, density=0.0), thickness=1.0)
    hits = bench.track(truth, paths, error=0.02)
    for i in passive:
        hits[i], bench.planes[i] = None, Plane(**vars(bench.planes[i]) | dict(id=None, half_size=(30, 30)))
    p, covariance, chi2, states, state_covariances = dense_fit(bench.planes, hits, bz, truth, paths, 100.0)
    result, unfolded, share = both([list(filter(None, hits))], bench.detector, field=bz, states=["smoothed"])
    measured, smoothed = [hit is not None for hit in hits], result.hits[0].smoothed
    assert share == 1 and result.chi2[0] == pytest.approx(chi2, rel=0.01)
    found = np.vstack([values(result), values(smoothed, ("loc0", "loc1", *PERIGEE[2:]))])
    expected = np.concatenate([covariance[None, :5, :5], state_covariances[measured]])
    errors = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    assert (abs(found - np.vstack([p[:5], states[measured]])) / errors).max() < 0.02
    matrices, with_nodes = (
        np.concatenate([ak.to_numpy(trackfit.covariance(each)) for each in (fitted, fitted.hits[0].smoothed)])
        / (errors[:, None] * errors[..., None])
        for fitted in (result, unfolded)
    )
    assert abs(matrices - expected / errors[:, None] / errors[..., None]).max() < 0.02  # the noise is the seed's
    assert abs(matrices - with_nodes).max() < 0.002


def barrel(*more):
    """Its sheets are of three materials, lie anywhere between the layers, and are several to a leg."""
    sensors = [Cylinder(id=i, radius=r, half_length=2000, **SENSOR) for i, r in enumerate((40, 90, 160, 300, 500, 700))]
    sheets = [
        (20, "beryllium"),
        (42, "copper"),
        (120, "aluminium"),
        (200, "beryllium"),
        (250, "copper"),
        (499, "copper"),
    ]
    tubes = [Cylinder(radius=r, half_length=2000, material=m, thickness=0.2 if m == "copper" else 1) for r, m in sheets]
    discs = [Disc(z=z, r_min=50, r_max=650, material="aluminium", thickness=1) for z in (-400, 250, 600)]
    return Detector([*sensors, *tubes, *discs, Plane(centre=(380, 0, 0), normal=(1, 0.2, 0), **SENSOR), *more])


def solenoid():
    r, z = np.linspace(0, 900, 19), np.linspace(-2500, 2500, 51)
    return FieldMap.from_grid({"r": r, "z": z, "br": np.outer(r, z) / 4e7, "bz": 2 - np.outer(r**0, z * z) / 4e7})


@pytest.fixture(scope="module")
def pions():
    gun = collisions(500, pt=(0.5, 20), eta=(-1.5, 1.5), seed=2)
    return simulate(barrel(), gun, field=2, particle="pion", min_hits=6, time_resolution=0.02, seed=2)


@pytest.mark.parametrize(
    "settings",
    [
        dict(states=["predicted", "filtered", "smoothed"]),
        dict(method="daf"),
        dict(fit_time=True),
        dict(precision="float32"),
        dict(field=solenoid()),
        dict(material_before_first_hit=False),
        dict(beam=dict(x=0.0, y=0.0, z=0.0, err_x=0.01, err_y=0.01, err_z=50.0), beam_constraint=True),
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_as_with_a_node_at_every_sheet(pions, both, settings):
    ours, theirs, share = both(pions, barrel(), **dict(field=2, particle="pion") | settings)
    assert share > 0.9 and ak.all(ours.status == 0) and not same_bits(ours, theirs)
    assert_agree(ours, theirs, "fit_time" in settings)
    for kind in settings.get("states", ()):
        assert_agree(ak.flatten(ours.hits[kind]), ak.flatten(theirs.hits[kind]))


def test_a_telescope_with_windows(both):
    windows = [Plane(z=z, material="aluminium", thickness=0.5) for z in (-10, 0, 30, 140, 170, 299.99, 600)]
    detector = Detector([*(Plane(id=i, z=100.0 * i, **SENSOR) for i in range(6)), *windows])
    settings = dict(field=0, particle="pion")
    tracks = simulate(detector, beam(200, p=2.0, origin=(0, 0, -50)), **settings)
    ours, theirs, share = both(tracks, detector, momentum=2.0, reference="first_hit", **settings)
    assert share == 1
    assert_agree(ours, theirs)


def test_what_a_fold_cannot_describe_gets_its_nodes(both):
    """Slow protons lose a tenth of their momentum in this wall."""
    detector = barrel(Cylinder(radius=600, half_length=2000, material="copper", thickness=3.0))
    gun = collisions(60, pt=(0.4, 0.45), eta=(-0.2, 0.2), seed=1)
    tracks = simulate(detector, gun, field=1, particle="proton", min_hits=6)
    ours, theirs, share = both(tracks, detector, field=1, particle="proton")
    assert share == 0 and ak.mean(ours.status == 0) > 0.95 and same_bits(ours, theirs)


@pytest.fixture(scope="module")
def generic():
    tracks = ak.concatenate([trackfit.read(DATA / f"{name}.root")[:100] for name in ("muons", "pions")])
    detector = Detector.load(DATA / "generic.json.gz")
    return tracks, detector, trackfit.fit(tracks, detector, field=2, method="daf", states=["smoothed"])


@given(st.lists(st.integers(0, 199), min_size=1, max_size=40))
def test_no_track_depends_on_its_neighbours(generic, rows):
    tracks, detector, whole = generic
    assert same_bits(trackfit.fit(tracks[rows], detector, field=2, method="daf", states=["smoothed"]), whole[rows])


@pytest.mark.parametrize("sagitta", [0.0, 1e-13, 1e-7])
def test_a_straight_seed_does_not_inflate_the_scattering(both, sagitta):
    """The seed's three hits are on a line, as the centres of pixels can be, and the others bend the track."""
    sensors = [Plane(id=i, centre=(100.0 * i, 0, 0), normal=(1, 0, 0), x_axis=(0, 1, 0), **SENSOR) for i in range(1, 8)]
    sheets = [Plane(centre=(x, 0, 0), normal=(1, 0, 0), material="copper", thickness=1.0) for x in (150, 370, 560)]
    across = 0, 0.02, 0.03, sagitta, 0.03, 0.02, 0
    hits = [dict(surface=i, loc0=y, loc1=30.0 * i, err0=0.02, err1=0.02) for i, y in enumerate(across, 1)]
    ours, theirs, _ = both([hits], Detector(sensors + sheets), field=2, method="daf")
    assert ours.status[0] == 0
    assert_agree(ours, theirs)
