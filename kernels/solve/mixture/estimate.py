"""One state and covariance to stand for an electron's mixture.

The mixture in q/p is a narrow peak with a long tail. Its standard deviation therefore covers far more
than 68%, and the width of its heaviest component far less. So whichever estimate is chosen, each error is
the half-width of the interval about it that holds 68.3% of the mixture.
"""

from ...model.state import QOP
from ...simd import (
    Array,
    Lanes,
    Record,
    Vector,
    add_outer,
    axpy,
    clip,
    exp,
    load,
    pack,
    routine,
    scale,
    splat,
    sqrt,
    store,
    sub,
    symmetric,
    unpack,
    unrolled,
    where,
)
from .components import heaviest, mean, nothing_like, pick, variance_of

ESTIMATES = ("mode", "mean", "weight")
_MODE, _WEIGHT = ESTIMATES.index("mode"), ESTIMATES.index("weight")
# The mode is sought after smoothing by this fraction of the standard deviation, so that a spike
# which holds little of the probability does not win.
SMOOTHING = 0.5
_CLIMBS, _BISECTIONS = 12, 10


@unrolled
def _smoothed(component: Record, qop: Lanes, blur: Lanes) -> tuple[Lanes, Lanes]:
    """The component's smoothed density at `qop`, and its inverse variance."""
    inverse = 1.0 / (variance_of(component, QOP) + blur)
    return component.weight * sqrt(inverse) * exp(-0.5 * inverse * (qop - component.x[QOP]) ** 2), inverse


@unrolled
def _given_qop(component: Record, qop: Lanes, inverse: Lanes) -> Vector:
    return axpy(inverse * (qop - component.x[QOP]), unpack(component.c)[QOP], component.x)


@routine
def mode(components: Array, variance: Lanes) -> Vector:
    """The peak of the smoothed density of q/p, with the other parameters at their means given that.

    It climbs by fixed-point steps from the best of the components' means. `variance` is that of q/p.
    """
    blur, best = SMOOTHING**2 * variance, (splat(0.0), splat(0.0))
    for start in components:
        qop, density = load(start.x)[QOP], splat(0.0)
        for component in components:
            density += _smoothed(component, qop, blur)[0]
        best = where((load(start.weight) > 0.0) & (density > best[0]), (density, qop), best)
    qop = best[1]
    for _ in range(_CLIMBS):
        pull, stiffness = splat(0.0), splat(0.0)
        for component in components:
            density, inverse = _smoothed(component, qop, blur)
            pull, stiffness = pull + density * inverse * load(component.x)[QOP], stiffness + density * inverse
        qop = pull / stiffness
    total, x = splat(nothing_like(components[0])[:2])
    for component in components:
        density, inverse = _smoothed(component, qop, blur)
        total, x = total + density, axpy(density, _given_qop(component, qop, inverse), x)
    return scale(1.0 / total, x)


@unrolled
def _normal_cdf(t: Lanes) -> Lanes:
    """Within 1.5e-4."""
    return 1.0 / (1.0 + exp(-t * (1.5976 + 0.070566 * t * t)))


_ONE_SIGMA = float(_normal_cdf(1.0) - _normal_cdf(-1.0))  # so that a lone Gaussian gets its own width exactly


@routine
def _on_diagonal(i: int, size: int) -> int:
    """The place of a variance in a packed covariance."""
    return i * size - i * (i - 1) // 2


@routine
def covering_error(components: Array, i: int, centre: Lanes, rms: Lanes) -> Lanes:
    """The half-width about `centre` that holds 68.3% of parameter `i`, given its `rms` distance from there."""
    place = _on_diagonal(i, len(components[0].x))
    # Half-widths, and what they hold. The third bisection can land on `rms` itself, the answer for a lone Gaussian.
    low, high = (rms / 2.0**14, splat(0.0)), (4.0 * rms, splat(1.0))
    for component in components:
        store(component.distance, 1.0 / sqrt(load(component.c)[place] + 1e-300))
    for _ in range(_BISECTIONS):
        width, held = sqrt(low[0] * high[0]), splat(0.0)
        for component in components:
            step, inverse = load(component.x)[i] - centre, load(component.distance)
            held += load(component.weight) * (
                _normal_cdf((width - step) * inverse) - _normal_cdf(-(width + step) * inverse)
            )
        low, high = where(held < _ONE_SIGMA, ((width, held), high), (low, (width, held)))
    return low[0] + (high[0] - low[0]) * clip((_ONE_SIGMA - low[1]) / (high[1] - low[1]), 0.0, 1.0)


@unrolled
def _second_moments(x: Vector, centre: Vector, c: Vector) -> Vector:
    return pack(add_outer(unpack(c), 1.0, sub(x, centre)))


@unrolled
def _write_stretched(result: Record, x: Vector, c: Vector, factors: Vector) -> None:
    full = unpack(c)
    result.x, result.c = x, pack(symmetric(len(x), lambda i, j: full[i][j] * factors[i] * factors[j]))


@routine
def estimate(components: Array, kind: int, result: Record) -> None:
    """Set `result.x` by ESTIMATES[kind], and `result.c` from the covering errors and the mixture's correlations.

    The weights must sum to 1, and components without weight must be finite. An empty mixture gives NaN.
    """
    _, centre, c = mean(components, len(components))
    x = centre
    if kind == _MODE:
        x = mode(components, unpack(c)[QOP][QOP])
    elif kind == _WEIGHT:
        pick(components, heaviest(components, len(components)), result)
        x = load(result.x)
    c, factors = _second_moments(x, centre, c), splat(nothing_like(result)[1])
    for i in range(len(x)):
        rms = sqrt(c[_on_diagonal(i, len(x))])
        factors = factors[1:] + (covering_error(components, i, x[i], rms) / rms,)
    _write_stretched(result, x, c, factors)
