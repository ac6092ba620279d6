"""The Kalman filter with a shifted mean: one event at a time, from a different start in each lane.

The track is straight, so there is no prediction step. Each pass is linearised about the last one's result.

The shift moves only the fitted time; it is `sigma` that sets the resolution. A flash is rejected if its filtered chi2
exceeds `outlier_chi2`, or if it lies outside the road.
"""

from typing import NamedTuple

from ..simd import (
    WIDTH,
    Array,
    Lanes,
    Matrix,
    Record,
    Vector,
    add,
    diagonal,
    dot,
    invert,
    kernel,
    matvec,
    pack,
    scale,
    splat,
    sub,
    unrolled,
    where,
)
from ..solve.covariance import update
from .likelihood import likelihood, load_starts, store_fits
from .model import VAGUE, Frame, Track, frame_of, light, moved_with

PASSES = 6
# A filter that began with no knowledge would accept whatever came first. So each pass begins with this share of the
# last one's information, and takes it out again at its end.
MEMORY = 0.25
PREFIT_COVARIANCE = diagonal((1.5e3**2, 1.5e3**2, 0.015**2, 0.015**2, 4.0**2))


class Filter(NamedTuple):
    x: Vector
    c: Matrix
    chi2: Lanes
    used: Lanes


@unrolled
def _from_start(track: Track, settings: Record) -> tuple[Track, Matrix]:
    """The prefit knows of no shift."""
    return (track[0], track[1], track[2] - settings.shift), splat(PREFIT_COVARIANCE)


@unrolled
def _begin(c: Matrix) -> tuple[Filter, Matrix]:
    remembered = scale(MEMORY, invert(c)[0])
    return Filter(splat((0.0,) * 5), invert(add(remembered, VAGUE))[0], splat(0.0), splat(0.0)), remembered


@unrolled
def _end(state: Filter, remembered: Matrix, track: Track, frame: Frame) -> tuple[Track, Matrix]:
    information = invert(state.c)[0]
    c = invert(sub(information, remembered))[0]
    return moved_with(track, frame, matvec(c, matvec(information, state.x)), c)


@unrolled
def _filter(state: Filter, flash: Record, track: Track, frame: Frame, settings: Record) -> Filter:
    """Add a flash, unless it lies outside the road or its filtered chi2 is too large."""
    seen = light(flash, track, frame, settings)
    residual = seen.residual - settings.shift - dot(seen.h, state.x)
    x, c, chi2, _ = update(state.x, state.c, seen.h, residual, settings.sigma**2)
    accepted = (chi2 < settings.outlier_chi2) & (seen.distance < settings.road)
    return where(accepted, Filter(x, c, state.chi2 + chi2, state.used + 1.0), state)


@kernel
def shifted_mean_filter(events: Array, flashes: Array, options: Array, starts: Array, fits: Array) -> None:
    """Filter from each of `starts[event]`, with the result in `fits[event]`."""
    settings = options[0]
    for e in range(len(events)):
        event = events[e]
        for first in range(0, 0 if event.status else settings.starts, WIDTH):
            track, c = _from_start(load_starts(starts[e], first, settings), settings)
            for _ in range(PASSES):
                frame, (state, remembered) = frame_of(track[1]), _begin(c)
                for j in range(event.first, event.first + event.count):
                    state = _filter(state, flashes[j], track, frame, settings)
                track, c = _end(state, remembered, track, frame)
            quality = likelihood(event, flashes, track, settings, 0.0).log_ratio
            store_fits(fits[e], first, settings, (track, pack(c), quality, splat(0.0), state.chi2, state.used))
