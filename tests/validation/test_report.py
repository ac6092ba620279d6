import base64
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from importlib import resources
from xml.etree import ElementTree

import awkward as ak
import numpy as np
import pytest

import trackfit
from trackfit.batch import write
from trackfit.cli import main
from trackfit.simulate import beam, collisions, simulate
from trackfit.validation import figures, read_fit, read_truth, report

DATA = resources.files("trackfit.data")


class Page(HTMLParser):
    """What a reader would see: the text, table rows and pictures of each section."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self.images, self.marked, self._section = set(), {"": ""}, {}, {}, [], ""
        self._tag = ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self._tag, attributes = tag, dict(attributes)
        assert attributes.get("href", "#").startswith("#") and attributes.get("src", "data:").startswith("data:")
        if tag == "section":
            self._section = attributes["id"]
            self.text[self._section], self.rows[self._section], self.images[self._section] = "", [], []
        elif tag == "tr":
            self.rows[self._section].append([])
        elif tag == "img":
            self.images[self._section].append(base64.b64decode(attributes["src"].partition(",")[2]))

    def handle_data(self, data):
        self.text[self._section] += f"{data} "
        if data.strip() and self._tag in ("td", "mark", "span") and self.rows.get(self._section):
            self.rows[self._section][-1].append(data)
        if self._tag == "mark":
            self.marked.append(data)


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture
def drawn(monkeypatch):
    """The axes of every panel, which are not rendered: that takes most of the time."""
    axes = []
    monkeypatch.setattr(figures.Figure, "savefig", lambda figure, *_, **__: axes.extend(figure.axes))
    return axes


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    assert run("simulate", "collider", "-o", folder / "sample.root", "-n", 1000) == 0
    assert run("fit", folder / "sample.root", "--config", "collider.toml", "-o", folder / "out.root") == 0
    return folder


@pytest.fixture(scope="module")
def collider():
    detector = trackfit.Detector.load(DATA / "collider.toml")
    return detector, simulate(detector, collisions(800, pt=(5, 50)), field=2.0)


def test_beside_acts_the_page_is_complete_and_its_numbers_are_right(tmp_path):
    output, answers, title = tmp_path / "<b>$x^$.root", DATA / "muons_truth.root", "</title><script>alert(1)</script>"
    flags = "--geometry", DATA / "generic.json.gz", "--field", "2T", "--residuals"
    assert run("fit", DATA / "muons.root", "-o", output, *flags) == 0
    assert (
        run("report", output, "--truth", answers, "--compare", answers, "--title", title, "-o", tmp_path / "r.html")
        == 0
    )
    page = Page(tmp_path / "r.html")
    counts = {"pulls": 5, "resolution": 10, "differences": 5, "fit-quality": 3, "residuals": 4, "event": 2}
    assert {name: len(page.images[name]) for name in counts} == counts
    assert all(ElementTree.fromstring(image).tag.endswith("svg") for image in sum(page.images.values(), []))
    assert "script" not in page.tags and title in page.text[""] and output.name in page.text[""]
    fit, truth = read_fit(output), read_truth(answers)
    low, median, high = np.percentile(ak.to_numpy((fit.d0 - truth.true_d0) / fit.err_d0), [15.865, 50, 84.135])
    assert page.rows["pulls"][1][2:4] == [f"{median:+.3f}", f"{(high - low) / 2:.3f}"]
    assert not page.marked


def test_truth_and_hits_come_from_the_recorded_inputs_even_when_moved(job, tmp_path, drawn):
    assert run("report", job / "out.root", "-o", tmp_path / "r.html", "--event", 3, "--max-tracks", 500) == 0
    page = Page(tmp_path / "r.html")
    assert "pulls" in page.text and "Event 3:" in page.text["event"] and "first 500 of" in page.text["notes"]

    (tmp_path / "elsewhere").mkdir()
    shutil.copy(job / "sample.root", tmp_path / "s.root")
    assert run("fit", tmp_path / "s.root", "--config", "collider.toml", "-o", tmp_path / "out.root") == 0
    (tmp_path / "s.root").rename(tmp_path / "elsewhere" / "s.root")
    assert run("report", tmp_path / "out.root", "-o", tmp_path / "r.html") == 0
    page = Page(tmp_path / "r.html")
    assert "s.root has moved" in page.text["notes"] and not {"pulls", "event"} & set(page.text)
    assert len(page.images["resolution"]) == 10 and len(page.images["residuals"]) == 4
    assert run("report", tmp_path / "out.root", "-o", tmp_path / "r.html", "--search", tmp_path / "elsewhere") == 0
    assert {"pulls", "event"} <= set(Page(tmp_path / "r.html").text)


def test_a_misaligned_layer_wrong_errors_and_failures_show(collider, tmp_path, drawn):
    detector, tracks = collider
    hits = tracks.hits
    hits = ak.with_field(hits, hits.loc1 + 0.1 * (hits.surface == 3), "loc1")
    hits = ak.with_field(hits, ak.where(tracks.track_nr == 7, np.nan, hits.loc0), "loc0")
    tracks = ak.with_field(tracks, hits, "hits")
    result = trackfit.fit(tracks, detector, field=2.0, residuals=True)
    result["err_qop"] = result.err_qop / 2
    report(tmp_path / "r.html", result, truth=tracks, tracks=tracks, detector=detector, field=2.0)
    page = Page(tmp_path / "r.html")
    assert page.rows["pulls"][5][2] in page.marked
    assert page.rows["failures"][2][0] == "2 BAD_HIT" and page.rows["failures"][2][-1] == "0/7"
    (layers,) = (axes for axes in drawn if axes.get_ylabel() == "residual 1 [µm]")
    names, centres = [label.get_text() for label in layers.get_xticklabels()], layers.containers[0][0].get_ydata()
    assert centres[names.index("3")] == pytest.approx(100, abs=10)


def test_lines_in_the_event_picture_go_through_the_hits(collider, tmp_path, drawn):
    detector, tracks = collider[0], collider[1][:12]
    report(tmp_path / "r.html", trackfit.fit(tracks, detector, field=2.0), tracks=tracks, detector=detector, field=2.0)
    (view,) = (axes for axes in drawn if axes.get_ylabel() == "r [mm]")
    *paths, dots, _ = (line.get_xydata() for line in view.lines)
    true = ak.zip([tracks.hits.true_z, np.hypot(tracks.hits.true_x, tracks.hits.true_y)])
    assert dots == pytest.approx(np.array(ak.flatten(true).tolist()), abs=3)
    assert np.array([path[-1] for path in paths]) == pytest.approx(np.array(true[:, -1].tolist()), abs=3)


def test_a_stack_without_a_field_has_no_momentum(tmp_path, drawn):
    detector = trackfit.Detector(trackfit.Plane(id=i, z=100 * i, resolution=(0.01, 0.01)) for i in range(1, 7))
    tracks = simulate(detector, beam(300), field=0, reference="first_hit")
    result = trackfit.fit(tracks, detector, field=0, reference="first_hit")
    report(tmp_path / "r.html", result, truth=tracks, other=result[::2], tracks=tracks, detector=detector, field=0)
    page = Page(tmp_path / "r.html")
    assert [row[0] for row in page.rows["pulls"][1::2]] == ["x", "y", "tx", "ty"]
    assert len(page.images["resolution"]) == 4 and "--residuals" in page.text["residuals"]
    assert page.rows["failures"][1][0] == "absent" and "150 (50.00%)" in page.rows["failures"][1]


@pytest.mark.parametrize("hits", [2, 99])
def test_one_track_that_fails_or_not_still_gets_a_page(collider, tmp_path, hits):
    detector, tracks = collider[0], collider[1][:1]
    tracks = ak.with_field(tracks, tracks.hits[:, :hits], "hits")
    result = trackfit.fit(tracks, detector, field=2.0, residuals=True)
    report(tmp_path / "r.html", result, truth=tracks, tracks=tracks, detector=detector, field=2.0)
    assert Page(tmp_path / "r.html").rows["failures"][1][0] == ("0 OK" if hits > 2 else "1 TOO_FEW_HITS")


def test_directions_and_circles(tmp_path, drawn):
    angle = np.radians([1.0, 2.0, 3.0])
    events = {
        "event_nr": [0, 1, 2],
        "status": [0, 0, 6],
        "dir_x": np.sin(angle),
        "dir_y": 0 * angle,
        "dir_z": np.cos(angle),
    }
    write(
        tmp_path / "muons.root",
        ak.Array(events | {"true_dir_x": 0 * angle, "true_dir_y": 0 * angle, "true_dir_z": [1] * 3}),
    )
    assert run("report", tmp_path / "muons.root", "-o", tmp_path / "r.html") == 0
    assert Page(tmp_path / "r.html").rows["direction"][1][1] == "2.00°"
    write(tmp_path / "circles.parquet", ak.Array({"status": [0, 0], "radius": [1.0, 2.0]}))
    assert run("report", tmp_path / "circles.parquet", "-o", tmp_path / "r.html") == 0
    assert len(Page(tmp_path / "r.html").images["parameters"]) == 1


def test_found_tracks_get_their_quality_but_need_their_hits_for_truth(tmp_path, capsys, drawn):
    columns = dict.fromkeys(("chi2", "ndf", "n_hits", "d0", "phi", "curvature", "qopt"), [1, 2])
    write(tmp_path / "found.root", ak.Array(columns | {"status": [0, 0]}), {"command": "find"})
    assert run("report", tmp_path / "found.root", "-o", tmp_path / "r.html") == 0
    page = Page(tmp_path / "r.html")
    assert len(page.images["fit-quality"]) == len(page.images["parameters"]) == 3
    assert run("report", tmp_path / "found.root", "-o", tmp_path / "r.html", "--truth", DATA / "muons_truth.root") == 1
    assert "numbered anew" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words, message",
    [
        (["nowhere.root"], "nowhere.root"),
        (["sample.root"], "neither an output of trackfit nor an ACTS tracksummary"),
        (["out.root", "--truth", DATA / "muons.root"], "holds no truth"),
        (["out.root", "--event", 9999], "event 9999"),
        (["out.root", "--max-tracks", 0], "--max-tracks"),
        (["out.root", "-o", "sample.root"], "must end in .html"),
        (["out.root", "-o", "no/folder/r.html"], "no folder"),
    ],
)
def test_bad_input_gets_one_line_and_no_page(job, monkeypatch, capsys, drawn, words, message):
    monkeypatch.chdir(job)
    assert run("report", "-o", "r.html", *words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and sorted(path.name for path in job.iterdir()) == ["out.root", "sample.root"]


def test_plotting_is_imported_only_when_used_and_its_absence_is_explained():
    script = """
import sys, trackfit.cli, trackfit.validation
assert not {"matplotlib", "hist"} & set(sys.modules)
sys.modules["hist"] = None
sys.exit(trackfit.cli.main(["report", "out.root", "-o", "r.html"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, "needs hist" in done.stderr, done.stderr.count("\n")) == (1, True, 1)


@pytest.mark.parametrize("flags", [[], ["--pairs"]])
def test_a_file_of_vertices_counts_vertices(tmp_path, drawn, capsys, flags):
    tracks = trackfit.fit(trackfit.read(DATA / "muons.root")[:12], DATA / "generic.json.gz", field=2)
    tracks["event_nr"], tracks["track_nr"] = np.arange(12) // 4, np.arange(12)
    write(tmp_path / "tracks.root", tracks)
    assert run("vertex", tmp_path / "tracks.root", "-o", tmp_path / "vertices.root", "--field", "2T", *flags) == 0
    positive = (tracks.qop.to_numpy().reshape(3, 4) > 0).sum(axis=1)
    count = (positive * (4 - positive)).sum() if flags else 3
    assert len(read_fit(tmp_path / "vertices.root")) == count

    assert run("report", tmp_path / "vertices.root", "-o", tmp_path / "page.html") == 0
    assert f"page.html: {count} entries" in capsys.readouterr().out
    assert f"{count} vertices" in " ".join(Page(tmp_path / "page.html").text[""].split())
    assert [axes.get_xlabel() for axes in drawn] == ["x [mm]", "y [mm]", "z [mm]", "mass [GeV]", "n_tracks"]

    assert run("report", tmp_path / "vertices.root", "-o", tmp_path / "page.html", "--max-tracks", 2) == 0
    assert f"the first 2 of {count} vertices" in capsys.readouterr().out
