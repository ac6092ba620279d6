"""The steps of the electron filter, each against NumPy or SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from gsf.naive import from_lanes, moments, naive_merge, random_mixtures, to_lanes
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from trackfit.kernels.simd import WIDTH, kernel, load, splat
from trackfit.kernels.solve.mixture.estimate import ESTIMATES, SMOOTHING, estimate
from trackfit.kernels.solve.mixture.filter import inverse_jacobian, sheet_losses
from trackfit.kernels.solve.mixture.merging import merge_groups
from trackfit.kernels.solve.mixture.radiate import form_groups
from trackfit.tracks.gsf.derive import exact_cdf
from trackfit.tracks.gsf.workspace import MixtureFit
from trackfit.tracks.settings import Settings


def workspace(count):
    return MixtureFit(Settings(method="gsf", particle="electron", max_components=count), 0).workspace(1)


@kernel
def radiate(x, work, by_weight):
    sheet_losses(load(x, 0), work)
    form_groups(work.family, by_weight)
    merge_groups(work.family, work.history[0], splat(True))


@kernel
def summarise(components, kind, result):
    estimate(components, kind, result[0])


def losses_of(work, lane):
    return (work.family.losses[name][:, lane] for name in ("weight", "mean", "variance"))


@given(st.integers(0, 2**32), st.integers(1, 7), st.booleans())
def test_radiating_equals_building_and_reducing_every_child(seed, count, by_weight):
    rng, work, lane = np.random.default_rng(seed), workspace(count), seed % WIDTH
    w, x, c = random_mixtures(seed, count)
    work.family.parents[:], work.family.broods["qop"] = to_lanes(w, x, c), rng.uniform(-30, 30, (count, WIDTH))
    radiate(rng.uniform(0.01, 0.2, WIDTH), work, by_weight)

    children = []
    for p, qop in enumerate(work.family.broods["qop"][:, lane]):
        for weight, mean, variance in zip(*losses_of(work, lane), strict=True):
            change = np.eye(5)[4] * qop
            spread = variance * np.outer(change, change)
            children.append((w[lane, p] * weight, x[lane, p] + (mean - 1) * change, c[lane, p] + spread))
    if by_weight:
        expected = sorted(children, key=lambda child: -child[0])[:count]
    else:
        expected = naive_merge(*map(np.array, zip(*children, strict=True)), count, [2, 3, 4])
        np.testing.assert_allclose(work.history[0, :, :count, lane].sum(axis=0), w[lane])
    for ours, theirs in zip(from_lanes(work.family.parents), zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(ours[lane], theirs, atol=1e-10)


@pytest.mark.parametrize("thickness", [0.2001, 0.35, 0.7, 1.5])
def test_thick_material_is_split_not_clipped(thickness):
    work = workspace(1)
    radiate(np.append(thickness, np.linspace(0, 3, WIDTH - 1)), work, False)
    weight, mean, variance = losses_of(work, 0)
    assert weight @ mean == pytest.approx(np.exp(-thickness), rel=1e-4)
    assert weight @ (variance + mean**2) == pytest.approx(3 ** -(thickness / np.log(2)), rel=1e-4)
    z = np.linspace(0.05, 0.98, 200)
    assert abs(stats.norm.cdf(z[:, None], mean, np.sqrt(variance)) @ weight - exact_cdf(z, thickness)).max() < 0.06


@given(st.integers(0, 2**32))
def test_inverse_jacobian_needs_no_pivot(seed):
    jacobian = np.random.default_rng(seed).normal(size=(5, 5))
    jacobian[4, :2] = jacobian[0, 0] = jacobian[1, 1] = 0
    back = inverse_jacobian(SimpleNamespace(jacobian=tuple(map(tuple, jacobian)), offset=()))
    np.testing.assert_allclose(back, np.linalg.inv(jacobian), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("kind", ESTIMATES)
@pytest.mark.parametrize("seed", range(4))
def test_estimates_and_their_errors(kind, seed):
    w, x, c = random_mixtures(seed, 5)
    x[..., 4], c = x[..., 4] ** 3, 0.2 * c
    result = to_lanes(w, x, c)[:1]
    summarise(to_lanes(w, x, c), ESTIMATES.index(kind), result)
    (w, x, c), (_, got, covariance) = (w[0], x[0], c[0]), (part[0, 0] for part in from_lanes(result))
    sigma, (_, mean, spread) = np.sqrt(np.diagonal(c, 0, 1, 2)), moments(w, x, c)
    if kind == "mode":
        width = np.sqrt(c[:, 4, 4] + SMOOTHING**2 * spread[4, 4])
        peak = optimize.brute(lambda q: -w @ stats.norm.pdf(q, x[:, 4], width), [(x.min(), x.max())], Ns=500)
        assert got[4] == pytest.approx(peak[0], abs=0.01 * np.sqrt(covariance[4, 4]))
    else:
        np.testing.assert_allclose(got, mean if kind == "mean" else x[w.argmax()])
    error = np.sqrt(np.diag(covariance))
    held = w @ (stats.norm.cdf(got + error, x, sigma) - stats.norm.cdf(got - error, x, sigma))
    np.testing.assert_allclose(held, 0.6827, atol=1e-3)
    assert np.linalg.eigvalsh(covariance).min() > 0
