import numpy as np
import pytest
from maps.map_tools import grid_of, integrate, multilinear, smooth_map, solenoid

from trackfit import FieldMap
from trackfit.kernels.physics.field import volume_of
from trackfit.kernels.physics.runge_kutta import OPENING, look_along, open_step, propagate, propagate_held
from trackfit.kernels.simd import WIDTH, aligned_zeros, kernel, lane_record, load, stash, store, unstash

TRACK = lane_record(x=3, u=3, variations=(2, 2, 3), qop=(), path=())


@kernel
def run(fields, nodes, tracks):
    for i in range(len(tracks)):
        t = tracks[i]
        state = load(t.x), load(t.u), load(t.variations)
        (x, u, variations), _ = propagate(fields[0], nodes, volume_of(fields[0]), state, load(t.qop), load(t.path))
        store(t.x, x)
        store(t.u, u)
        store(t.variations, variations)


@kernel
def _run_opened(fields, nodes, tracks, openings):
    for i in range(len(tracks)):
        open_step(openings[i], (load(tracks[i].x), load(tracks[i].u)), load(tracks[i].qop), load(tracks[i].path))
    look_along(fields[0], nodes, openings, len(tracks))
    for i in range(len(tracks)):
        t, volume = tracks[i], volume_of(fields[0])
        state, held = (load(t.x), load(t.u), load(t.variations)), stash(load(t.variations))
        (x, u, _), _ = propagate_held(fields[0], nodes, volume, state, held, load(t.qop), load(t.path), openings[i])
        store(t.x, x)
        store(t.u, u)
        store(t.variations, unstash(held, state[2]))


def run_opened(fields, nodes, tracks):
    _run_opened(fields, nodes, tracks, aligned_zeros(len(tracks), OPENING))


def fly(field, x, u, qop, path, change=np.zeros(6), run=run):  # noqa: B008
    """End (x, u), and its derivatives along `change` of the start and by q/p. Each has a row for a track."""
    count = len(qop)
    tracks = aligned_zeros(-(-count // WIDTH), TRACK)
    variations = np.broadcast_to(np.reshape([change, np.zeros(6)], (2, 2, 3)), (count, 2, 2, 3))
    for name, values in {"x": x, "u": u, "qop": qop, "path": path, "variations": variations}.items():
        for i in range(count):
            tracks[name][i // WIDTH, ..., i % WIDTH] = values[i]
    run(field.record, field.nodes, tracks)
    x, u, variations = (np.concatenate(np.moveaxis(tracks[n], -1, 1))[:count] for n in ("x", "u", "variations"))
    return np.hstack([x, u]), variations[:, 0].reshape(count, 6), variations[:, 1].reshape(count, 6)


def starts(count=8, seed=1):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(count, 3))
    qop = rng.choice([-1, 1], count) * np.geomspace(0.01, 3, count)
    path = rng.uniform(500, 1200, count) * np.resize([1, 1, -1], count)
    return rng.uniform(-200, 200, (count, 3)), u / np.linalg.norm(u, axis=1, keepdims=True), qop, path


def beam(count=8):
    """Tracks that cross BOX, some leaving by its side and some flying backward."""
    x, u, qop, _ = starts(count)
    sense = np.resize([1.0, 1.0, -1.0], count)
    x[:, 2], u[:, 2] = -700 * sense, 4.0
    return x, u / np.linalg.norm(u, axis=1, keepdims=True), qop, 1500 * sense


BOX = {"x": (-300, 300), "y": (-400, 400), "z": (-250, 350)}
CASES = {
    "x-y-z": (smooth_map, starts),
    "x-y": (lambda **o: grid_of(multilinear, dict.fromkeys("xy", np.linspace(-3e3, 3e3, 9)), **o), starts),
    "r-z": (solenoid, starts),
    "box": (lambda **o: FieldMap.uniform((0.2, 1.5, 0.3), volume=BOX, **o), beam),
    "cylinder": (lambda **o: smooth_map(volume={"r": 350, "z": (-400, 400)}, **o), starts),
}


@pytest.mark.parametrize("case", CASES)
def test_against_scipy(case):
    make, tracks = CASES[case]
    field = make()
    expected = np.array([integrate(field, *track, max_step=100) for track in zip(*tracks(), strict=True)])
    for tolerance in (1e-2, 1e-3, 1e-6):
        error = np.abs(fly(make(tolerance=tolerance), *tracks())[0] - expected)
        assert error[:, :3].max() < 30 * tolerance + 2e-4 and error[:, 3:].max() < tolerance / 20 + 2e-7


@pytest.mark.parametrize("case", CASES)
def test_derivatives_equal_finite_differences(case):
    make, tracks = CASES[case]
    field, (x, u, qop, path) = make(tolerance=1e-8), tracks()
    for change in np.eye(6):
        dx, du = change[:3], change[3:] / 1000
        tangent = du - u * (u @ du)[:, None]
        up, down = (fly(field, x + e * dx, u + e * tangent, qop, path)[0] for e in (0.5, -0.5))
        for i in range(len(qop)):
            track = (values[i : i + 1] for values in (x, u, qop, path))
            ours = fly(field, *track, np.concatenate([dx, tangent[i]]))[1][0]
            assert ours[:3] == pytest.approx((up - down)[i, :3], abs=2e-3)
            assert ours[3:] == pytest.approx((up - down)[i, 3:], abs=3e-6)
    up, down = (fly(field, x, u, qop + e, path)[0] for e in (1e-3, -1e-3))
    assert fly(field, x, u, qop, path)[2] == pytest.approx((up - down) / 2e-3, rel=2e-3, abs=2e-2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("share", [0.03, 1.0])
def test_looking_ahead_changes_no_bit(case, share):
    make, tracks = CASES[case]
    field, (x, u, qop, path) = make(), tracks(24)
    plain, opened = (fly(field, x, u, qop, share * path, np.ones(6), each) for each in (run, run_opened))
    assert np.isfinite(plain).all() and np.array(plain).tobytes() == np.array(opened).tobytes()


def test_a_narrow_magnet_is_not_stepped_over():
    z = np.linspace(0, 5000, 501)
    field = FieldMap.from_grid({"z": z, "by": np.exp(-0.5 * ((z - 1234) / 30) ** 2)})
    end = fly(field, [[0, 0, 0]], [[0, 0, 1]], [1.0], [5000])[0][0]
    assert end[3] == pytest.approx(-0.299792458e-3 * 30 * np.sqrt(2 * np.pi), rel=2e-3)


def test_a_track_is_the_same_whatever_its_neighbours():
    field, (x, u, qop, path) = solenoid(volume={"r": 600}), starts(16)
    alone = np.array([fly(field, x[[i]], u[[i]], qop[[i]], path[[i]])[0][0] for i in range(16)])
    x[1], qop[2], path[3], qop[4] = np.nan, np.inf, np.inf, 1e7
    together = fly(field, x, u, qop, path)[0]
    assert np.array_equal(together[5:], alone[5:]) and np.array_equal(together[0], alone[0])
    assert np.isnan(together[1:5, 0]).all()
