"""The angles of states about a helix come from series, but not where those fail."""

import awkward as ak
import numpy as np
import pytest
from toy import values

import trackfit
from trackfit import Detector, Plane
from trackfit.simulate import collisions, simulate
from trackfit.tracks import engine


@pytest.mark.parametrize("pt, eta", [((0.1, 2), (1.0, 2.0)), ((0.01, 0.03), (5.0, 6.0))])
def test_as_without_the_series(pt, eta, monkeypatch):
    sensor = dict(material="silicon", thickness=1.0, resolution=(0.01, 0.01))
    detector = Detector(Plane(id=i, z=200.0 * i, **sensor) for i in range(1, 8))
    tracks = simulate(detector, collisions(300, pt=pt, eta=eta, seed=1), field=4.0, seed=1)
    choose = engine.choose_tiers

    def states():
        fitted = trackfit.fit(tracks, detector, field=4.0, states=["predicted", "smoothed"])
        hits = ak.flatten(fitted.hits[fitted.status == 0])
        return np.vstack([values(hits[kind], ("phi", "theta")) for kind in hits.fields])

    ours = states()
    monkeypatch.setattr(
        engine, "choose_tiers", lambda *a: [tier._replace(needs=tier.needs - {"on_helix"}) for tier in choose(*a)]
    )
    assert len(ours) > 3000 and 0 < abs(ours - states()).max() < 2e-8
