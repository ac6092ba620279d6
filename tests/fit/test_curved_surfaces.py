"""Hits on cylinders and discs, and which passive surfaces a track is found to cross."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from toy import METHODS, Bench, fly, pulls, start_of, values

import trackfit
from trackfit import Cylinder, Detector, Disc, Material, Plane

FOIL = dict(material=Material(x0=1e4, a=28, z=14, density=0.0), thickness=0.01)


def crossings(truth, surface, length):
    """The points and local coordinates at which the helix meets the surface, by brute force."""
    row = surface.row()

    def local(path):
        return row["axes"] @ (fly(*start_of(*truth), 2.0, path)[0] - row["origin"])

    def distance(path):
        return np.hypot(*local(path)[:2]) - surface.radius if isinstance(surface, Cylinder) else local(path)[2]

    grid = np.linspace(0, length, 200)
    for i in np.flatnonzero(np.diff(np.sign([distance(path) for path in grid]))):
        path = brentq(distance, *grid[i : i + 2])
        x, y, z = local(path)
        r, phi = np.hypot(x, y), np.arctan2(y, x)
        loc = {Cylinder: (r * phi, z), Disc: (r, phi), Plane: (x, y)}[type(surface)]
        if (abs(loc - row["middle"]) <= row["half"] + 1e-9).all():
            yield path, loc


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("phi", [0.4, np.pi, -np.pi + 0.04])
@pytest.mark.parametrize("strips", [False, True])
def test_hits_on_cylinders_and_discs(method, phi, strips):
    surfaces = [Cylinder(id=i, radius=40.0 + 45 * i, centre=(float(i == 2), 0, 0)) for i in range(8)]
    surfaces += [Disc(id=8 + i, z=500 + 100 * i, r_max=1000) for i in range(4)]
    truth, hits = (0.2, 7, phi, 0.7, 0.5), []
    for surface in surfaces:
        ((_, (loc0, loc1)),) = crossings(truth, surface, 1300)
        errors = (0.05, 1e-4) if isinstance(surface, Disc) else (0.02, 0.1)
        angle = [0, 0.05, -0.05, 0, np.pi / 2, 0.05, 0, -0.05, np.pi / 2, 0, np.pi / 2, np.pi / 2][surface.id] * strips
        loc0 = loc0 * np.cos(angle) + loc1 * np.sin(angle)
        readout = dict(err0=errors[angle > 1], err1=errors[1], angle=angle, dim=2 - strips)
        hits.append(dict(surface=surface.id, loc0=loc0, loc1=loc1, **readout))
    detector = Detector(surfaces)
    result = trackfit.fit([hits, hits[::-1]], detector, field=2, method=method, states=["smoothed"])
    assert result.status.tolist() == [0, 0] and abs(pulls(result, truth)).max() < 0.05
    np.testing.assert_allclose(result.hits[0].smoothed.loc1, [hit["loc1"] for hit in hits], atol=0.01)


PASSIVE = [
    *(Cylinder(radius=r, half_length=h, z=z, **FOIL) for r, h, z in [(20, 900, 0), (150, 200, 100), (330, 800, 0)]),
    *(Disc(z=z, r_min=60, r_max=r, **FOIL) for z, r in [(250, 280), (-400, 320), (600, 300), (-90, 290)]),
    Cylinder(radius=100, centre=(30, 0, 0), normal=(0.1, 0, 1), **FOIL),
    Plane(centre=(120, 0, 0), normal=(1, 0.2, 0.1), **FOIL),
]


@given(st.integers(0, 2**32))
def test_material_is_met_where_the_helix_crosses_it(seed):
    bench = Bench(seed=seed)
    truth = bench.rng.uniform((-1, -30, -3, 0.5, -9), (1, 30, 3, 2.6, 9))
    hits = bench.track(truth, np.linspace(30, 2000, 25), smear=False)
    result = trackfit.fit([hits], Detector(bench.planes + PASSIVE), field=2, method="gx2")
    paths = sorted(path for surface in PASSIVE for path, _ in crossings(truth, surface, 2000))
    expected = [fly(*start_of(*truth), 2.0, path)[0] for path in paths]
    np.testing.assert_allclose(values(result.kinks[0], "xyz"), expected, atol=0.1)
