"""Each Jacobian against finite differences of an independent helix. The kernels' functions run here on NumPy."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from toy import fly, start_of

from trackfit import Cylinder, Disc, Plane
from trackfit.kernels.build.transport.links import Link, arrive, depart
from trackfit.kernels.extract.parameters import converted, heading_of, polar_near_helix, to_perigee, to_plane
from trackfit.kernels.model.tape import transition
from trackfit.kernels.physics import curvilinear, helix, surfaces

SEEDS, FIELDS = st.integers(0, 2**32), st.sampled_from([0.0, 2.0, -3.8])


def differences(function, size=5, step=1e-6):
    return np.transpose([(np.array(function(h)) - function(-h)) / (2 * step) for h in step * np.eye(size)])


def node(position, direction, qop, bz, **more):
    axes = curvilinear.axes_of(tuple(direction))
    return SimpleNamespace(
        position=tuple(position), direction=tuple(direction), qop=qop, axes=axes, field=(0.0, 0.0, bz), **more
    )


def deviated(reference, x):
    u, v = np.array(reference.axes, float)
    direction = reference.direction + x[2] * u + x[3] * v
    return reference.position + x[0] * u + x[1] * v, direction / np.linalg.norm(direction), reference.qop + x[4]


def landed(state, bz, near, distance):
    return fly(*state, bz, brentq(lambda s: distance(*fly(*state, bz, s)), near - 20, near + 20, xtol=1e-13))


def seen_from(target, state, bz, near):
    position, direction = landed(state, bz, near, lambda r, t: (r - target.position) @ target.direction)
    axes = np.array(target.axes, float)
    return [
        *axes @ (position - target.position),
        *axes @ direction / (direction @ target.direction),
        state[2] - target.qop,
    ]


def random_start(rng):
    return start_of(*rng.uniform((-2, -50, -3, 0.2, -6), (2, 50, 3, 2.9, 6)))


@given(SEEDS, FIELDS, st.floats(-3000, 3000))
def test_link_between_unlike_references(seed, bz, path):
    rng = np.random.default_rng(seed)
    position, direction, qop = random_start(rng)
    kink = (*rng.normal(0, 0.02, 2), 0.0)
    before = node(position, direction, qop, bz, kink=kink)
    kinked = np.array([0, 0, *kink])
    end, heading = fly(*deviated(before, kinked), bz, path)
    heading = heading + rng.normal(0, 0.03, 3)
    after = node(end, heading / np.linalg.norm(heading), 1.1 * qop, bz, slip=0.0)

    linked, sheet = (
        SimpleNamespace(jacobian=((0,) * 5,) * 5, offset=(0,) * 5),
        SimpleNamespace(qop_after=qop, qop_row=(0.0, 0.0, 1.0)),
    )
    link = Link([None, linked], [before, after], [sheet], None, 1, True)
    arrive(link, helix.propagate(depart(link), qop, bz, path), after.field, True)

    def exact(x):
        return seen_from(after, deviated(before, kinked + x), bz, path)

    jacobian, offset = (np.array(part, float) for part in transition(linked))
    np.testing.assert_allclose(jacobian, differences(exact), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(jacobian @ kinked + offset, exact(np.zeros(5)), atol=1e-8)


@given(SEEDS, FIELDS, st.floats(-3000, 3000), st.floats(0, 0.05))
def test_angles_near_a_helix(seed, bz, path, size):
    rng = np.random.default_rng(seed)
    position, direction, qop = random_start(rng)
    flat = dict(shift=(0.0, 0.0, 0.0), local=((0.0, 1.0, 0.0), (0.0, 0.0, 1.0)), path=path)
    reference, sin = node(*fly(position, direction, qop, bz, path), qop, bz, **flat), np.hypot(*direction[:2])
    a, b = size * sin * rng.dirichlet((1, 1)) * rng.choice((-1, 1), 2)
    x = 0.0, 0.0, a, b, 0.0
    found, holds = polar_near_helix(reference, x, heading_of(tuple(direction), helix.turn_rate(qop, bz)))
    assert holds == (size < 0.03) or np.isclose(size, 0.03)
    if holds:
        t = deviated(reference, x)[1]
        expected = np.arctan2(t[1], t[0]), np.arccos(t[2]), 1 / np.hypot(*t[:2]) / np.sqrt(1 + a * a + b * b)
        np.testing.assert_allclose([*found.values[2:4], found.rows[2][2]], expected, rtol=0, atol=1e-8)


@given(SEEDS, FIELDS, st.floats(-3000, 3000))
def test_closed_form_on_one_helix(seed, bz, path):
    position, direction, qop = start = random_start(np.random.default_rng(seed))
    before, after = node(*start, bz), node(*fly(*start, bz, path), qop, bz)
    found = curvilinear.helix_jacobian(np.hypot(*direction[:2]), direction[2], qop, bz, path)
    expected = differences(lambda x: seen_from(after, deviated(before, x), bz, path))[:4]
    np.testing.assert_allclose(np.array(found[:4], float), expected, rtol=1e-5, atol=1e-5)


def check_transform(transform, exact, rng):
    root, x = rng.normal(size=(5, 5)), rng.normal(0, 0.01, 5)
    parameters, covariance = transform(tuple(x), tuple(map(tuple, root @ root.T)))
    np.testing.assert_allclose(np.array(parameters, float), exact(x), atol=1e-6)
    moved = differences(lambda h: exact(x + h)) @ root
    return np.array(covariance, float), moved @ moved.T


@given(SEEDS, FIELDS)
def test_to_the_perigee(seed, bz):
    rng = np.random.default_rng(seed)
    start = random_start(rng)
    reference = node(*fly(*start, bz, 10.0), start[2], bz)

    def exact(x):
        r, t = landed(deviated(reference, x), bz, -10.0, lambda r, t: r[:2] @ t[:2])
        phi = np.arctan2(t[1], t[0])
        return [r[1] * np.cos(phi) - r[0] * np.sin(phi), r[2], phi, np.arccos(t[2]), reference.qop + x[4]]

    found, expected = check_transform(lambda x, c: converted(to_perigee(reference, x), c), exact, rng)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@given(SEEDS, FIELDS)
def test_to_slopes_at_a_plane(seed, bz):
    rng = np.random.default_rng(seed)
    reference = node(*start_of(1.0, 30.0, rng.uniform(-3, 3), rng.choice([0.0, 0.3, 0.9, 2.6]), 0.5), bz)

    def exact(x):
        r, t = landed(deviated(reference, x), bz, 0.0, lambda r, t: r[2] - 30.0)
        return [*r[:2], *t[:2] / t[2], reference.qop + x[4]]

    found, expected = check_transform(
        lambda x, c: converted(to_plane(reference, x, tuple(map(tuple, np.eye(3))), 30.0), c), exact, rng
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@given(SEEDS, st.sampled_from([(Plane, {}), (Cylinder, dict(radius=80.0)), (Disc, dict(r_max=90.0))]))
def test_local_coordinates(seed, shape):
    rng = np.random.default_rng(seed)
    row = shape[0](centre=rng.normal(0, 50, 3), normal=rng.normal(size=3), **shape[1]).row()
    axes = tuple(map(tuple, row["axes"]))
    surface = SimpleNamespace(origin=tuple(row["origin"]), axes=axes, kind=row["kind"], radius=row["radius"])
    local = rng.uniform(5, 80), rng.uniform(-3, 3)
    position = np.array(surfaces.position_of(surface, local), float)
    found, gradients = surfaces.coordinates(surface, tuple(position))
    distance, normal = surfaces.distance_and_normal(surface, tuple(position))
    np.testing.assert_allclose([*found, distance], [*local, 0], atol=1e-10)

    def moved(h):
        there = tuple(position + h)
        return [*surfaces.coordinates(surface, there)[0], surfaces.distance_and_normal(surface, there)[0]]

    np.testing.assert_allclose(np.array([*gradients, normal], float), differences(moved, 3, 1e-4), atol=1e-7)
