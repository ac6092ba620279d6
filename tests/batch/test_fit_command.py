import json
import shutil
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
import vector

import trackfit
from trackfit import InputError
from trackfit.batch import fit_files, read_metadata, read_output, write
from trackfit.cli import main
from trackfit.detector.formats import reading
from trackfit.files.config import Config
from trackfit.io.writing.momenta import momenta
from trackfit.kernels.simd import cache
from trackfit.tracks.task import fit_task

DATA = Path(__file__).resolve().parents[2] / "data"
MUONS, GEOMETRY = DATA / "muons.root", DATA / "generic.json.gz"
TELESCOPE = """
field = "0T"
[fit]
reference = "first_hit"
particle = "pion"
momentum = 5.0
residuals = true
[output]
carry = ["run"]
"""


@pytest.fixture(scope="module")
def detector():
    return trackfit.Detector.load(GEOMETRY)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(words):
    named = {"MUONS": [MUONS], "ACTS": [MUONS, "--geometry", GEOMETRY]}
    return main(["fit", *(str(each) for word in words.split() for each in named.get(word, [word]))])


def bits(records):
    form, length, buffers = ak.to_buffers(ak.to_packed(records))
    return str(records.type), {name: buffer.tobytes() for name, buffer in buffers.items()}


def straight_tracks(path, count=5):
    """x = slope * z, with slopes 0.01, 0.02, ..."""
    z = np.tile([0.0, 100, 200, 300], (count, 1))
    slope = 0.01 * np.arange(1, count + 1)[:, None]
    columns = {"x": slope * z, "y": 0, "z": z, "err_x": 0.01, "err_y": 0.01, "err_z": 0}
    hits = ak.unflatten(ak.zip({name: (values + 0 * z).ravel() for name, values in columns.items()}), [4] * count)
    write(path, ak.zip({"run": 7 + np.arange(count), "hits": hits}, depth_limit=1))


def test_the_file_holds_what_the_function_returns(detector, capsys):
    assert fit("ACTS -o out.root --field 2T --chunk-size 150 --states smoothed --residuals --carry l_x_hit") == 0
    assert capsys.readouterr().err == ""
    expected = trackfit.fit(trackfit.read(MUONS), detector, field=2.0, states=["smoothed"], residuals=True)
    written = read_output("out.root")
    assert all(ak.array_equal(written[name], expected[name], equal_nan=True) for name in ("status", "qop", "cov"))
    with uproot.open("out.root:tracks") as tree, uproot.open(f"{MUONS}:trackstates") as source:
        assert ak.array_equal(tree["hit_smoothed_loc0"].array(), expected.hits.smoothed.loc0, equal_nan=True)
        assert ak.array_equal(tree["l_x_hit"].array(), source["l_x_hit"].array())
        assert tree["track_nr"].array().tolist() == source["track_nr"].array().tolist()
    metadata = read_metadata("out.root")
    assert metadata["settings"]["fit"].keys() == vars(trackfit.tracks.settings.Settings()).keys()
    assert metadata["settings"]["field"] == 2 and metadata["files"][0]["path"] == str(GEOMETRY)


def test_merged_shards_equal_one_run_bit_for_bit():
    common = "ACTS --field 2T --method gx2 --residuals"
    assert fit(f"{common} -o one.root --threads 2") == 0
    for index in range(3):
        assert fit(f"{common} -o part{index}.parquet --shard {index}/3 --threads 1") == 0
    assert main(["merge", "part*.parquet", "-o", "all.root"]) == 0
    assert bits(read_output("all.root")) == bits(read_output("one.root"))


def test_momenta_work_with_vector():
    fit("ACTS -o out.root --field 2T --particle kaon")
    tracks = read_output("out.root")
    p4 = vector.zip({name: tracks[name] for name in ("px", "py", "pz", "mass")})
    np.testing.assert_allclose(tracks.charge / p4.p, tracks.qop, rtol=1e-12)
    np.testing.assert_allclose([p4.phi, p4.theta], [tracks.phi, tracks.theta], atol=1e-12)
    np.testing.assert_allclose(p4.energy**2 - p4.p2, 0.493677**2, rtol=1e-4)


@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize("count", [0, 1, 37])
def test_momenta_from_angles(count, real):
    phi, theta, qop = (
        np.random.default_rng(count).uniform((-np.pi, 0, -2), (np.pi, np.pi, 2), (count, 3)).T.astype(real)
    )
    found = momenta(ak.Array({"phi": phi, "theta": theta, "qop": qop}), "muon")
    along = [found[name] * abs(qop) for name in ("px", "py", "pz")]
    expected = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    np.testing.assert_allclose(along, expected, rtol=0, atol=4 * np.finfo(real).eps)
    assert found["px"].dtype == real


def test_momenta_of_downward_and_straight_tracks():
    found = momenta(ak.Array({"tx": [0.75, 0.0], "ty": [0.0, 0.0], "qop": [-0.2, 0.0], "heading": [-1.0, 1.0]}), "muon")
    np.testing.assert_allclose([found[name] for name in ("px", "py", "pz")], [[-3, 0], [0, 0], [-4, np.inf]])
    assert found["charge"].tolist() == [-1, 0]


@pytest.mark.parametrize("flag", ["--field=-2T", "--field -2T", "--field -20kG", "--field -2"])
def test_a_negative_field(flag):
    straight_tracks("in.root")
    assert fit(f"in.root -o out.root --reference first_hit {flag}") == 0
    assert read_metadata("out.root")["settings"]["field"] == -2


def test_flags_override_the_config(capsys):
    straight_tracks("in.root")
    Path("my.toml").write_text(TELESCOPE)
    assert fit("in.root -o a.root --config my.toml") == 0
    assert capsys.readouterr().err.count("no material") == 1
    first = read_output("a.root")
    np.testing.assert_allclose(first.tx, 0.01 * np.arange(1, 6))
    assert first.run.tolist() == [7, 8, 9, 10, 11] and "hits" in first.fields

    flags = "--momentum 120000MeV --no-residuals --set max_iterations=7 --set direction=-z --thickness 0.01"
    assert fit(f"in.root -o b.root --config my.toml {flags}") == 0
    assert capsys.readouterr().err == ""
    settings, second = read_metadata("b.root")["settings"]["fit"], read_output("b.root")
    assert [settings[key] for key in ("particle", "momentum", "max_iterations")] == ["pion", 120, 7]
    assert "hits" not in second.fields and ak.all(second.pz < -119)


def test_cleaning_follows_the_table_or_the_flag():
    Path("clean.toml").write_text("[smoothness]\n")
    for flags, cleaned in ("--clean", True), ("--config clean.toml", True), ("--config clean.toml --no-clean", False):
        assert fit(f"ACTS -o out.root --field 2T {flags}") == 0
        assert ("smoothness" in read_output("out.root").fields) == cleaned
        assert (read_metadata("out.root")["settings"]["smoothness"] is not None) == cleaned


def test_a_truncated_file_among_good_ones(capsys):
    for name in "a.root", "c.root":
        shutil.copy(MUONS, name)
    Path("b.root").write_bytes(MUONS.read_bytes()[:-20_000])
    assert fit(f"?.root -o out.root --geometry {GEOMETRY} --field 2T --summary job.json") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "b.root" in line and len(read_output("out.root")) == 2 * len(trackfit.read(MUONS))
    assert [failure["path"] for failure in json.loads(Path("job.json").read_text())["failed"]] == ["b.root"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.root --field 2T", "absent.root"),
        ("MUONS --field 2T --tree other", "other"),
        ("MUONS --field 2T", "geometry"),
        ("MUONS --field 2T --geometry absent.json", "absent.json"),
        ("MUONS --field 2T --geometry planes.toml", "not a sensor"),
        ("ACTS", "no field given"),
        ("ACTS --field 2furlong", "furlong"),
        ("ACTS --field 2T --particle moun", "did you mean 'muon'"),
        ("ACTS --field 2T --states smooth", "did you mean 'smoothed'"),
        ("ACTS --field 2T --set max_iteration=3", "did you mean 'max_iterations'"),
        ("ACTS --field 2T --set tolerance", "KEY=VALUE"),
        ("ACTS --field 2T --method gsf --set bethe_heitler=absent.par", "absent.par"),
        ("ACTS --field 2T --method gx2 --precision float32", "float32"),
        ("ACTS --field 2T --carry absent", "absent"),
        ("ACTS --field 2T --clean --reference first_hit", "collider tracks only"),
        ("ACTS --field 2T --config typo.toml", "typo.toml [output]: unknown key 'cary'"),
        ("MUONS --field 2T --config both.toml", "not both"),
        ("MUONS --field 2T --config orca.toml", "--field has no meaning"),
        ("MUONS --particle pion --config orca.toml", "particle"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(capsys, tmp_path, words, cause):
    Path("planes.toml").write_text("[[plane]]\nid = 1\nz = 0\n")
    Path("typo.toml").write_text("[output]\ncary = []\n")
    Path("both.toml").write_text("geometry = 'planes.toml'\n[detector]\n")
    assert fit(f"{words} -o out.root") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("trackfit: error: ") and cause in line
    assert not list(tmp_path.glob("*out.root*"))


def test_a_geometry_is_parsed_once_for_each_content(monkeypatch, tmp_path):
    parsed = []

    def parse(path):
        parsed.append(path)
        return trackfit.Detector([trackfit.Plane(id=int(Path(path).read_text()), z=0)]).parts

    monkeypatch.setattr(reading, "read_acts_json", parse)
    monkeypatch.setattr(cache, "cache_folders", lambda: (tmp_path,))
    for name, number in ("a.json", 1), ("b.json", 1), ("a.json", 2):
        Path(name).write_text(f"{number:200000}")
        found = trackfit.Detector.load(name)
        assert (found.name, found.layout["id"].tolist()) == (name, [number])
    assert parsed == ["a.json", "a.json"]


def test_a_loss_table_is_found_beside_the_config_and_counts_as_a_setting(tmp_path):
    (tmp_path / "configs").mkdir()
    table = shutil.copy(DATA / "bethe_heitler.json", tmp_path / "configs" / "mine.json")
    config = Config({"fit": {"method": "gsf", "bethe_heitler": "mine.json"}}, "configs/my.toml")
    assert fit_task(config, 2.0, None, {}).files == (str(table),)


def test_from_python():
    straight_tracks("in.root")
    settings = {"field": 0.0, "reference": "first_hit", "carry": ["run"]}
    assert fit_files("in.root", "out.parquet", **settings)["status"] == {"OK": 5}
    with pytest.raises(InputError, match=r"absent.root.*left out of out.parquet"):
        fit_files(["absent.root", "in.root"], "out.parquet", **settings)
    assert read_output("out.parquet").run.tolist() == [7, 8, 9, 10, 11]


def test_a_precompiled_run_compiles_nothing_and_imports_little():
    assert main(["simulate", "collider", "-n", "20", "-o", "strips.root"]) == 0
    script = f"""
import gc, sys
import numba.core.registry
from trackfit.cli import main
from trackfit.files.config import Config
from trackfit.kernels.simd import cache
def signatures():
    return sum(len(each.signatures) for each in gc.get_objects() if isinstance(each, numba.core.registry.CPUDispatcher))
assert main(["precompile", "kalman"]) == 0
before = signatures()
assert main(["fit", {str(MUONS)!r}, "-o", "out.root", "--geometry", {str(GEOMETRY)!r}, "--field", "2T"]) == 0
assert main(["fit", {str(MUONS)!r}, "-od.root", "--geometry", {str(GEOMETRY)!r}, "--field=2T", "--method=daf"]) == 0
assert main(["fit", "strips.root", "-os.root", "--config", "collider.toml"]) == 0
assert signatures() == before > 0
unwanted = {{"distributed", "matplotlib", "scipy.special", "tqdm", "trackfit.cherenkov", "trackfit.validation"}}
assert not unwanted & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert main(["precompile", "kalmann"]) == 1
