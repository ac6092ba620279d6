"""The simulation against closed forms, SciPy's integrator and the PDG tables."""

import awkward as ak
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from trackfit import Box, Cylinder, Detector, Disc, FieldMap, InputError, Material, Plane
from trackfit.core.particles import particle
from trackfit.simulate import Particles, beam, collisions, matter, simulate
from trackfit.simulate.transport import Transport
from trackfit.simulate.world import World
from trackfit.validation.comparison import centre_and_width

K = 0.299792458e-3
MUON = particle("muon")


def true_points(tracks):
    return np.column_stack([ak.ravel(tracks.hits[f"true_{axis}"]).to_numpy() for axis in "xyz"])


def integrated(particles, field, z):
    """Where SciPy has the first particle cross these planes."""
    p = np.linalg.norm(particles.momentum[0])

    def slope(at, s):
        return s[2:4] / s[4], K * particles.charge[0] / p * np.cross(s[2:], field(s[0], s[1], at)) / s[4]

    start = np.r_[particles.position[0, :2], particles.momentum[0] / p]
    span = particles.position[0, 2], z[-1]
    return solve_ivp(lambda at, s: np.concatenate(slope(at, s)), span, start, t_eval=z, rtol=1e-10, atol=1e-10).y[:2].T


def behind(slabs, count=4000, p=2.0, kind="muon", seed=1):
    """Position, direction and momentum at z = 1000, after the slabs."""
    world = World(Detector([*slabs, Plane(id=1, z=1000)]), 0.0)
    start = beam(count, p=p, angle=0, spread=0, origin=(0, 0, -500))
    steps = Transport(world, start, particle(kind), True, np.random.default_rng(seed)).steps()
    last = [step.rows(step.surface == len(slabs)) for step in steps]
    position, direction, qop = (np.concatenate([getattr(s, n) for s in last]) for n in ("position", "direction", "qop"))
    return position, direction, 1 / abs(qop)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.floats(0.2, 50), st.floats(-1.5, 1.5), st.sampled_from([2.0, -3.8, 0.0]), st.integers(0, 99))
def test_hits_in_vacuum_lie_on_the_helix_of_the_truth(pt, eta, bz, seed):
    tubes = [Cylinder(id=r, radius=r, half_length=200, resolution=0.01) for r in (30, 60, 61, 120)]
    rings = [Disc(id=1000 + z, z=z, r_max=250, resolution=0.01) for z in (-220, 220)]
    tilted = Plane(id=1, centre=(20, 0, 0), normal=(1, 0.2, 0.1), half_size=(50, 50), resolution=0.01)
    start = collisions(6, pt=pt, eta=eta, spread=(1, 1, 10), seed=seed)
    tracks = simulate(Detector([*tubes, *rings, tilted]), start, field=bz, min_hits=3)
    assert len(tracks) == 6
    for track in tracks:
        x, y, z = true_points(track).T
        d0, phi, theta = track.true_d0, track.true_phi, track.true_theta
        chord = np.hypot(x + d0 * np.sin(phi), y - d0 * np.cos(phi))
        bend = -K * bz * track.true_qop / np.sin(theta)
        half_turn = np.arcsin(bend * chord / 2)
        assert x == pytest.approx(-d0 * np.sin(phi) + chord * np.cos(phi + half_turn), abs=1e-4)
        assert y == pytest.approx(d0 * np.cos(phi) + chord * np.sin(phi + half_turn), abs=1e-4)
        assert z == pytest.approx(track.true_z0 + chord / np.sinc(half_turn / np.pi) / np.tan(theta), abs=1e-4)


def test_a_varying_field_agrees_with_scipy():
    axis = np.linspace(-1500, 1500, 31)
    x, y, z = np.meshgrid(axis, axis, axis, indexing="ij")
    grid = {"x": axis, "y": axis, "z": axis, "bx": 3e-4 * y, "by": 1 + 5e-4 * z, "bz": 0.3 + 2e-4 * x}
    planes = np.array([0.0, 400.0, 1200.0])
    start = beam(1, p=1.5, angle=0.2, origin=(0, 0, -100))
    detector = Detector(Plane(id=i, z=z, resolution=1) for i, z in enumerate(planes))
    tracks = simulate(detector, start, field=FieldMap.from_grid(grid), reference="first_hit", min_hits=3)
    expected = integrated(start, lambda x, y, z: [3e-4 * y, 1 + 5e-4 * z, 0.3 + 2e-4 * x], planes)
    assert true_points(tracks)[:, :2] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("confined", [{"volume": {"z": (333, 777)}}, {"inside": "helium"}])
def test_a_field_with_sharp_edges_gives_its_exact_kick(confined):
    gas = Plane(z=555, thickness=444, material="helium")
    world = World(Detector([gas, Plane(id=1, z=1000)]), FieldMap.uniform((0, 1.5, 0), **confined))
    steps = Transport(world, beam(1, p=2, angle=0, charge=1), MUON, True, None).steps()
    (direction,) = np.concatenate([step.direction for step in steps])
    assert direction[0] == pytest.approx(-K * 1.5 * 444 / 2, rel=1e-4)


def test_many_small_modules_are_all_found():
    cells = [(i, j, k) for i in range(-3, 4) for j in range(-3, 4) for k in range(3)]
    modules = (Plane(id=n, centre=(20 * i, 20 * j, 70 * k), half_size=(10, 10)) for n, (i, j, k) in enumerate(cells))
    start = beam(200, angle=(0, 0.1), origin=(0, 0, -10), spread=(10, 10, 0))
    tracks = simulate(Detector(modules), start, field=0, reference="first_hit", resolution=1e-6, min_hits=1)
    assert ak.num(tracks.hits).tolist() == [3] * 200
    assert ak.max(abs(tracks.hits.loc0)) <= 10


@pytest.mark.parametrize("name, table", [("iron", "pdg_iron.txt"), ("aluminium", "pdg_aluminium.dat")])
def test_mean_loss_is_that_of_the_pdg_tables(shared, name, table):
    rows = np.genfromtxt(shared / "public/tables" / table, usecols=(1, 7), invalid_raise=False)
    p, loss = rows[(rows[:, 0] > 100) & (rows[:, 0] < 1e6)].T
    material = Material.named(name)
    ours = matter.mean_loss(matter.matter_table([material]), p / 1e3, MUON)
    assert len(p) > 20 and ours == pytest.approx(loss * material.density * 1e-4, rel=0.04)


@pytest.mark.parametrize("name, path, p", [("silicon", 0.3, 0.5), ("iron", 50.0, 3.0), ("iron", 5.0, 0.12)])
def test_random_losses_have_the_mean_loss(name, path, p):
    count, stuff = 200_000, matter.matter_table([Material.named(name)])
    loss = matter.random_loss(
        stuff.repeat(count), np.full(count, p), np.full(count, path), MUON, np.random.default_rng(1)
    )
    assert loss.mean() == pytest.approx(path * matter.mean_loss(stuff, np.array([p]), MUON)[0], rel=0.015)


def test_the_most_probable_loss_in_silicon_is_landaus():
    _, _, p = behind([Plane(material="silicon", thickness=1.0)], 40_000, p=10.0)
    counts, edges = np.histogram(10 - p, 25, (2e-4, 4.5e-4))
    xi, plasma = 17.83e-6, 31.05e-9  # RPP's high-energy limit of the Landau-Vavilov-Bichsel formula
    assert edges[counts.argmax()] + 5e-6 == pytest.approx(xi * (np.log(2 * 0.511e-3 * xi / plasma**2) + 0.2), rel=0.05)


@pytest.mark.parametrize("thickness", [1.0, 200.0])
def test_scattering_is_highlands_with_its_sideways_shift(thickness):
    position, direction, _ = behind([Plane(z=999.99 - thickness / 2, material="aluminium", thickness=thickness)], p=20)
    x = thickness / 88.963
    angle = 13.6e-3 / 20 * np.sqrt(x) * (1 + 0.038 * np.log(x))
    assert direction[:, :2].std() == pytest.approx(angle, rel=0.03)
    if thickness > 5:
        assert position[:, :2].std() == pytest.approx(angle * thickness / np.sqrt(3), rel=0.03)
        assert np.corrcoef(position[:, 0], direction[:, 0])[0, 1] == pytest.approx(np.sqrt(3) / 2, abs=0.02)


def test_electrons_keep_the_bethe_heitler_share():
    _, _, p = behind([Plane(material="tungsten", thickness=0.35042)], 20_000, p=50.0, kind="electron")
    assert np.mean(p / 50) == pytest.approx(np.exp(-0.1), abs=0.005)
    assert np.var(p / 50) == pytest.approx(3 ** (-0.1 / np.log(2)) - np.exp(-0.2), rel=0.06)


def test_muons_stop_at_their_range():
    stack = [
        Plane(z=500, material="iron", thickness=1000),
        *(Plane(id=z, z=z, resolution=1) for z in range(5, 999, 10)),
    ]
    start = beam(100, p=1.101, angle=0, origin=(0, 0, -1))
    depth = ak.max(
        simulate(Detector(stack), start, field=0, reference="first_hit").hits.true_z, axis=1, mask_identity=False
    )
    assert centre_and_width(ak.to_numpy(depth))[0] == pytest.approx(6399 / 7.874, rel=0.04)  # PDG, T = 1 GeV


def test_a_seed_fixes_the_sample_and_hits_are_lost_and_timed_as_asked():
    detector = Detector(Plane(id=i, z=300 * i, resolution=(0.1, 0.2)) for i in range(1, 11))
    options = {"field": 0, "reference": "first_hit", "efficiency": 0.8, "time_resolution": 0.05, "min_hits": 1}
    first, again, other = (simulate(detector, beam(500, p=0.2, angle=0), seed=s, **options) for s in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    hits = ak.flatten(first.hits)
    assert len(hits) / 5000 == pytest.approx(0.8, abs=0.02)
    late = hits.t - hits.true_z * np.hypot(1, MUON.mass / 0.2) / 299.792458
    assert (np.mean(late), np.std(late), np.std(hits.loc1 - hits.true_y)) == pytest.approx((0, 0.05, 0.2), abs=0.005)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: simulate(Detector([Plane()]), beam(1), field=0), "no sensors"),
        (lambda d: simulate(Detector([Plane(id=1)]), beam(1), field=0), "resolution"),
        (lambda d: simulate(d, beam(1), field=None), "no field"),
        (lambda d: simulate(d, beam(1), field=0, particle="tau"), "unknown particle"),
        (lambda d: simulate(d, beam(1), field=0, efficiency=2), "efficiency"),
        (lambda d: simulate(d, Particles(np.zeros((1, 3)), np.zeros((1, 3)), np.ones(1)), field=0), "momentum"),
        (lambda d: collisions(1, pt=(0, 1)), "pt is"),
        (lambda d: beam(-1), "count"),
        (lambda d: beam(1, seed=-1), "seed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Detector([Plane(id=1, resolution=1)]))


def test_volumes_scatter_by_highland_for_their_whole_path():
    """Aluminium with a hole in it, and a foil that is far thinner than a step."""
    plates = [(0, 30, "aluminium"), (5, 10, "vacuum"), (300, 0.25, "lead")]
    volumes = [Box(z=z, half_size=(900, 900, half), material=name) for z, half, name in plates]
    world = World(Detector([*volumes, Plane(id=1, z=1000)]), 0.0)
    start = beam(4000, p=2.0, angle=0, spread=0, origin=(0, 0, -500))
    steps = list(Transport(world, start, MUON, True, np.random.default_rng(1)).steps())
    slope, x = (np.concatenate([getattr(step, name)[:, 0] for step in steps]) for name in ("direction", "position"))
    crossed = np.array([40 / 88.963, 0.5 / 5.6125])
    width = 0.0136 / 1.98 * np.sqrt(crossed.sum()) * (1 + 0.038 * np.log(crossed.sum()))
    assert slope.std() == pytest.approx(width, rel=0.04)
    assert x.std() == pytest.approx(width * np.sqrt(np.average([1002**2, 700**2], weights=crossed)), rel=0.04)
    lost = 2.0 - np.concatenate([1 / abs(step.qop) for step in steps]).mean()
    assert lost == pytest.approx(1e-3 * (4 * 2.699 * 1.86 + 0.05 * 11.35 * 1.42), rel=0.05)  # PDG, MeV cm2/g


@pytest.mark.parametrize("kind", ["plane", "disc", "cylinder"])
def test_a_curved_track_that_just_misses_a_sensor_leaves_no_hit(kind):
    """Hits at a sensor's edge, where the tangent at a later point of the track would lead back into it."""
    count, bend = 2000, K * 2 / 0.2
    sensor = {
        "plane": Plane(id=1, centre=(60, 0, 0), normal=(1, 0, 0), half_size=(5, 50), resolution=0.01),
        "disc": Disc(id=1, centre=(60, 0, 0), normal=(1, 0, 0), r_max=5, resolution=0.01),
        "cylinder": Cylinder(id=1, radius=60, normal=(0, 1, 0), half_length=5, resolution=0.01),
    }[kind]
    phi = np.linspace(-0.05, 0.25, count)
    momentum = 0.2 * np.column_stack([np.cos(phi), np.sin(phi), 0 * phi])
    tracks = simulate(Detector([sensor]), Particles(0 * momentum, momentum, np.ones(count)), field=2, min_hits=1)
    y = np.sqrt(bend**-2 - (60 - np.sin(phi) / bend) ** 2) - np.cos(phi) / bend  # on the circle, at x = 60
    assert tracks.track_nr.tolist() == np.flatnonzero(abs(y) <= 5).tolist()
    assert abs(true_points(tracks)[:, 1] - y[tracks.track_nr]).max() < 1e-4
