"""benchmarks/iron.py makes its table from the project alone, on a sample that is what it says."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import trackfit
from trackfit.detector.fieldmap import resolve_field
from trackfit.files.config import load_config

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("geant4_pybind"), reason="needs geant4-pybind, of the extra 'gdml'"
)


def run(script, *arguments):
    command = [sys.executable, Path(__file__).parents[2] / "benchmarks" / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("iron")
    run("iron_sample.py", folder, "--muons", "4")
    return folder


def test_hits_are_on_live_strips(folder):
    muons = uproot.open(folder / "muons.root")["muons"].arrays()
    assert 110 <= len(muons) <= 120 and ak.all(muons.nhit >= 5)
    assert ak.all(muons.hit_z % 96 == 48) and ak.all(muons.hit_z[:, 1:] > muons.hit_z[:, :-1])
    for axis in "xy":
        hits = muons[f"hit_{axis}"]
        assert ak.all(hits % 20 == 10) and ak.all(abs(hits % 2000 - 1000) < 940)
        assert ak.all(abs(hits[:, 0] - muons[f"true_{axis}"]) <= 10)


def test_the_flux_returns(folder):
    field = trackfit.FieldMap.load(folder / "field.csv")
    found = field(x=[1000, 7000, 17000, 4000, -4000], y=[0, 0, 0, 7000, 7000], z=0)
    np.testing.assert_allclose(found, [(0, 1.5, 0), (0, -1.5, 0), (0, 1.5, 0), (1.5, 0, 0), (-1.5, 0, 0)], atol=1e-6)


def test_the_map_is_the_field_that_bent_the_muons(folder):
    config, truth = load_config("ical.toml"), uproot.open(folder / "muons.root")["muons"].arrays()
    tracks, field = trackfit.read(folder / "muons.root", config), resolve_field(folder / "field.csv", config)
    detector = trackfit.Detector.from_table(config.table("detector"))
    result = trackfit.fit(tracks, detector, field=field, **config.table("fit"))
    pulls = ak.to_numpy((result.qop - truth.true_qop) / result.err_qop)
    assert 0.7 < np.percentile(abs(pulls[result.status == 0]), 68.3) < 1.4


def test_one_command_makes_the_table(folder):
    fresh, kept = (
        run("iron.py", *source, "--repeats", "1").partition("At cos(theta)")[2] for source in (["--muons=4"], [folder])
    )
    assert fresh == kept
    rows = {line[:22].strip(): np.array(line[22:].split(), float) for line in fresh.splitlines()[2:]}
    assert rows["p"].tolist() == list(range(1, 11)) and 35 <= rows["muons"].sum() <= 40
    assert rows["outside"].sum() <= 4
    assert 0.05 < np.median(rows["rms p"] / rows["p"]) < 0.3  # the rms of one row's four muons says little
