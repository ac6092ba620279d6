"""Each tutorial runs as its page has it, prints what the page shows, draws its pictures, and gets the physics right."""

import importlib.util
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import trackfit
from trackfit.batch import read_output
from trackfit.kernels.simd.cache import cache_folders
from trackfit.validation import compare, read_truth

TUTORIALS = Path(__file__).parents[1] / "docs/tutorials"
FOLLOW = runpy.run_path(str(TUTORIALS / "follow.py"))
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
PARAMETERS = "d0", "z0", "phi", "theta", "qop"

pytest.importorskip("matplotlib")


def follow(name, folder, changes=()):
    """Run a page, with those changes to its text. Returns the folder that it worked in, and what it printed."""
    page = (TUTORIALS / f"{name}.md").read_text()
    for old, new in changes:
        assert page.count(old) == 1
        page = page.replace(old, new)
    printed, folder = FOLLOW["follow"](page, folder), folder / "build" / name
    assert {path.name for path in folder.glob("*.png")} == set(re.findall(r"\(pictures/(.+?)\)", page))

    lines = {" ".join(NUMBER.sub("#", line).split()): line for line in printed.splitlines()}
    for shown in "".join(body for _, kind, body in FOLLOW["BLOCK"].findall(page) if kind == "text").splitlines():
        line = lines[" ".join(NUMBER.sub("#", shown).split())]
        ours, theirs = ([float(number) for number in NUMBER.findall(each)] for each in (line, shown))
        assert ours == pytest.approx(theirs, rel=0.025, abs=0.02), line
    return folder, printed


def skip_without_geant4():
    if not importlib.util.find_spec("geant4_pybind"):  # importing it would offer to download its data sets
        pytest.skip("needs geant4-pybind")


def geant4_truth(folder):
    columns = dict(event="event", track="event", px="MomX", py="MomY", pz="MomZ", pdg="pdg", vx=0, vy=0, vz="VtxZ")
    return read_truth(folder / "hits.root", momentum_unit="MeV", **columns)


def assert_unit_pulls(comparison, tolerance):
    assert comparison.fitted_fraction > 0.999
    for name in PARAMETERS:
        assert comparison.pull_stats(name) == pytest.approx((0, 1), abs=tolerance), name


def test_the_readme_s_picture(tmp_path):
    FOLLOW["follow"](FOLLOW["README_PICTURE"], tmp_path)
    assert [path.name for path in tmp_path.glob("*.png")] == ["muons.png"]


def test_geant4(tmp_path):
    skip_without_geant4()
    folder, _ = follow("geant4", tmp_path)
    truth = geant4_truth(folder)
    assert_unit_pulls(compare(read_output(folder / "fitted.root"), truth, field="2T"), 0.1)

    without_geometry = trackfit.fit(trackfit.read(folder / "hits.root", folder / "tracker.toml"), field="2T")
    assert compare(without_geometry, truth, field="2T").pull_stats("qop")[1] > 3


def test_the_ntuple_is_what_its_script_makes(tmp_path):
    skip_without_geant4()
    subprocess.run([sys.executable, TUTORIALS / "files/make_hits.py", "50"], cwd=tmp_path, check=True)
    made = uproot.open(tmp_path / "hits.root")["hits"].arrays(library="np")
    shipped = uproot.open(TUTORIALS / "files/hits.root")["hits"].arrays(library="np", entry_stop=300)
    assert list(made) == list(shipped)
    for name in shipped:  # another version of Geant4 may scatter the same muons otherwise
        np.testing.assert_allclose(made[name], shipped[name], atol=10 if name in "xyz" else 0.01, err_msg=name)


def test_telescope(tmp_path):
    folder, printed = follow("telescope", tmp_path)
    assert float(re.search(r"warning: the median chi2/ndf is (\d+)", printed)[1]) == pytest.approx(110, abs=10)

    found = trackfit.Calibration.load(folder / "alignment.toml").alignment
    for plane in tomllib.loads((folder / "as_built.toml").read_text())["detector"]["plane"][1:]:
        assert found[plane["id"]]["shift"][:2] == pytest.approx(plane["centre"][:2], abs=0.0015)
        assert found[plane["id"]]["rotation"][2] == pytest.approx(plane.get("x_axis", [1, 0])[1], abs=0.0006)

    tested = trackfit.read(folder / "beam.root", "telescope.toml").hits.surface == 3
    before, after = (read_output(folder / name).hits[tested] for name in ("before.root", "after.root"))
    assert ak.mean(before.residual0) < -0.1 and abs(ak.mean(after.residual0)) < 0.001
    assert ak.std(after.residual0) == pytest.approx(0.015, abs=0.001)
    assert ak.std(after.residual0 / after.err_residual0) == pytest.approx(1, abs=0.05)


def test_farm(tmp_path):
    changes = ("-n 1000000", "-n 3000"), ("$PWD/cache", f"'{cache_folders()[-1].parent}'")  # the tests' kernels will do
    folder, printed = follow("farm", tmp_path, changes)
    merged = read_output(folder / "all.root")
    assert len(merged) > 2900 and ak.array_equal(merged, read_output(folder / "whole.root"), equal_nan=True)
    assert_unit_pulls(compare(merged, read_truth(folder / "sample.root")), 0.08)
    assert "1 of 4 shards missing: 2" in printed
    assert re.findall(r"part(\d).root: already done", printed) == ["0", "1", "3"]


@pytest.mark.parametrize("block", ["```sh\nfalse\ntrue\n```", "```sh\ntrue  # refused\n```", "```python\n1 / 0\n```"])
def test_a_page_that_goes_wrong_is_noticed(tmp_path, block):
    with pytest.raises(RuntimeError, match="stops with status 1"):
        FOLLOW["follow"](block, tmp_path)
