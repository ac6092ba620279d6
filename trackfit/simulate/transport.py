"""Stepping many particles at once through a detector, with NumPy alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.particles import Particle
from . import matter
from .particles import Particles
from .perigee import CURVATURE_PER_TESLA, LIGHT
from .world import VACUUM, World

_STEP = 50.0  # mm, at most
_TURN = 0.05  # rad in a step, at most
_LOSS = 0.1  # share of the kinetic energy lost in a step, at most
_ROUGHNESS = 0.05  # T mm: a step is halved while the field's second difference times its length is above this
_AT_REST = 2e-3  # GeV of kinetic energy
_OVERSHOOT = 1e-4  # mm past a face, so that the side that a particle is on is never in doubt
_GRAZING = 0.02  # the smallest cosine of incidence that lengthens a path


class Crossings(NamedTuple):
    """Particles as they arrive at surfaces, before those scatter them."""

    particle: np.ndarray
    surface: np.ndarray  # place in the detector's layout
    position: np.ndarray
    direction: np.ndarray
    qop: np.ndarray
    time: np.ndarray

    @classmethod
    def none(cls) -> "Crossings":
        whole, vectors = np.zeros(0, np.int64), np.zeros((0, 3))
        return cls(whole, whole, vectors, vectors, np.zeros(0), np.zeros(0))

    def rows(self, rows: np.ndarray) -> "Crossings":
        return Crossings(*(column[rows] for column in self))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", a, b)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(_dot(vectors, vectors))[:, None]


class Transport:
    """The live particles. Each is followed until it stops, leaves, or turns back.

    Turning back is toward the z axis, or for a `stack`, in z. Without `rng`, particles lose their
    mean energy and do not scatter.
    """

    def __init__(
        self, world: World, particles: Particles, particle: Particle, stack: bool, rng: np.random.Generator | None
    ) -> None:
        self._world, self._kind, self._stack, self._rng = world, particle, stack, rng
        self.number = np.arange(len(particles.charge))
        self.position, self.direction = particles.position.astype(float), _unit(particles.momentum)
        self.p, self.charge = np.linalg.norm(particles.momentum, axis=1), particles.charge
        self.time, self.path, self._crossed = np.zeros((3, len(self.p)))  # the last in radiation lengths of volumes
        self._trial = np.full(len(self.p), _STEP)  # what the field's roughness allows
        self._heading = np.sign(self.direction[:, 2])
        self._outward = np.zeros(len(self.p), bool)
        self._longest = 20 * (self._world.size + abs(self.position).max(initial=0))

    def steps(self) -> Iterator[Crossings]:
        """Take a step with every live particle, and give the surfaces that they crossed, until none is left."""
        while len(self.number):
            yield self._step()
            self.keep(self._alive())

    def keep(self, mask: np.ndarray) -> None:
        for name in "number position direction p charge time path _crossed _trial _heading _outward".split():
            setattr(self, name, getattr(self, name)[mask])
        self._kind = self._kind.rows(mask)

    def _alive(self) -> np.ndarray:
        x, u, world = self.position, self.direction, self._world
        gone = (((x < world.low) & (u <= 0)) | ((x > world.high) & (u >= 0))).any(axis=1)
        outward = _dot(x[:, :2], u[:, :2]) > 0
        back = u[:, 2] * self._heading <= 0 if self._stack else self._outward & ~outward
        self._outward |= outward
        return ~gone & ~back & self._moving() & (self.path < self._longest)

    def _moving(self) -> np.ndarray:
        return self._kinetic() > _AT_REST

    def _kinetic(self) -> np.ndarray:
        return np.hypot(self.p, self._kind.mass) - self._kind.mass

    def _momentum_after(self, p: np.ndarray, loss: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        mass = self._kind.rows(rows).mass
        kinetic = np.maximum(np.hypot(p, mass) - mass - loss, _AT_REST / 2)
        return np.where(loss > 0, np.sqrt(kinetic * (kinetic + 2 * mass)), p)

    def _advance(self, path: np.ndarray, p: np.ndarray, b0: np.ndarray, material: np.ndarray) -> tuple[np.ndarray, ...]:
        """One Runge-Kutta-Nystrom step: position, direction, and the second difference of the field along it."""
        x, u, h, k = self.position, self.direction, path[:, None], (CURVATURE_PER_TESLA * self.charge / p)[:, None]
        a1 = k * np.cross(u, b0)
        b1 = self._world.field(x + h / 2 * u + h * h / 8 * a1, material)
        a2 = k * np.cross(u + h / 2 * a1, b1)
        a3 = k * np.cross(u + h / 2 * a2, b1)
        b2 = self._world.field(x + h * u + h * h / 2 * a3, material)
        a4 = k * np.cross(u + h * a3, b2)
        end, direction = x + h * u + h * h / 6 * (a1 + a2 + a3), _unit(u + h / 6 * (a1 + 2 * (a2 + a3) + a4))
        return end, direction, np.linalg.norm(b0 - 2 * b1 + b2, axis=1)

    def _changes_side(self, end: np.ndarray) -> tuple[np.ndarray, ...]:
        """Particle, face, and heights above the face at both ends, wherever a step to `end` goes through one."""
        world = self._world
        row, face = world.faces.near(self.position, end)
        before, after = (world.height(world.surface[face], x[row]) - world.offset[face] for x in (self.position, end))
        through = (before > 0) != (after > 0)
        return row[through], face[through], before[through], after[through]

    def _first_face(self, path: np.ndarray, end: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, ...]:
        """The share of each step that comes before the first face; that face's normal, or zero; and `_pairs` of
        particles and the faces that they pass outside the bounds."""
        world = self._world
        row, face, before, after = self._changes_side(end)
        surface, start, chord = world.surface[face], self.position[row], (end - self.position)[row]
        lead, trail = (u[row] * path[row, None] - chord for u in (self.direction, direction))
        low, high = np.zeros(len(row)), np.ones(len(row))
        for _ in range(4):  # false position, on the cubic that has the step's two directions
            share = low + (high - low) * before / (before - after)
            t = share[:, None]
            point = start + t * chord + t * (1 - t) * ((1 - t) * lead - t * trail)
            height = world.height(surface, point) - world.offset[face]
            short = (height > 0) == (before > 0)
            low, before = np.where(short, share, low), np.where(short, height, before)
            high, after = np.where(short, high, share), np.where(short, after, height)
        within = world.within(surface, point)
        hits = np.flatnonzero(within)
        hits = hits[np.lexsort((share[hits], row[hits]))]
        hits = hits[np.unique(row[hits], return_index=True)[1]]
        first, normal = np.ones(len(path)), np.zeros_like(end)
        first[row[hits]], normal[row[hits]] = share[hits], world.normal(surface[hits], point[hits])
        return first, normal, self._pairs(row, face)[~within]

    def _pairs(self, row: np.ndarray, face: np.ndarray) -> np.ndarray:
        """One number for each pair of a particle and a face."""
        return row * len(self._world.surface) + face

    def _step(self) -> Crossings:
        material, thickness = self._world.medium(self.position)
        dense, slowing = np.flatnonzero(material != VACUUM), np.zeros(len(self.p))
        slowing[dense] = matter.mean_loss(self._world.matter[material[dense]], self.p[dense], self._kind.rows(dense))
        ahead, steepest = self.position + self._trial[:, None] * self.direction, slowing.copy()
        for rows, filling, low, high in self._world.stretches(self.position, ahead):
            rate = matter.mean_loss(self._world.matter[filling], self.p[rows], self._kind.rows(rows))
            slowing[rows], steepest[rows] = slowing[rows] + rate * (high - low), np.maximum(steepest[rows], rate)
        b0 = self._world.field(self.position, material)
        bending = CURVATURE_PER_TESLA * np.linalg.norm(b0, axis=1) * abs(self.charge) / self.p
        path = np.minimum(self._trial, 1 / np.maximum(bending / _TURN, steepest / self._kinetic() / _LOSS).clip(1e-9))

        end, direction, roughness = self._advance(path, self._momentum_after(self.p, slowing * path / 2), b0, material)
        smooth = roughness * path <= _ROUGHNESS
        self._trial = np.where(smooth, np.minimum(1.4 * self._trial, _STEP), path / 2)
        share, normal, missed = self._first_face(path, end, direction)
        path = np.where(smooth, share * path + _OVERSHOOT, 0.0)
        midway = self._momentum_after(self.p, slowing * path / 2)
        end, self.direction, _ = self._advance(path, midway, b0, material)
        self.path += path
        self.time += path * np.hypot(1, self._kind.mass / midway) / LIGHT

        shift = self._fill(end, midway, path)
        if len(dense):
            shift[dense] += self._interact(dense, material[dense], midway[dense], path[dense], thickness[dense])
        u = self.direction  # a particle that ended on a face slides along it
        cosine = _dot(u, normal)
        end += shift - u * (_dot(shift, normal) / np.where(abs(cosine) > _GRAZING, cosine, np.inf))[:, None]
        row, face, _, after = self._changes_side(end)
        self.position = end
        # A step does not end at a face that it misses, and a straight line back from so far may well fall within it.
        met = ~np.isin(self._pairs(row, face), missed)
        return self._cross(row[met], face[met], after[met])

    def _fill(self, end: np.ndarray, p: np.ndarray, path: np.ndarray) -> np.ndarray:
        """Apply the volumes that the step to `end` went through. Returns how far that moves its end sideways."""
        shift = np.zeros_like(end)
        for rows, material, low, high in self._world.stretches(self.position, end):
            length, inverse_x0 = path[rows] * (high - low), self._world.matter["inverse_x0"][material]
            # With this logarithm, the variances add up to Highland's for all the volumes so far.
            whole = np.e * (self._crossed[rows] / inverse_x0 + length / 2)
            self._crossed[rows] += length * inverse_x0
            before = self.direction[rows]
            shift[rows] += self._interact(rows, material, p[rows], length, whole)
            shift[rows] += (self.direction[rows] - before) * (path[rows] * (1 - high))[:, None]
        return shift

    def _cross(self, row: np.ndarray, face: np.ndarray, height: np.ndarray) -> Crossings:
        """Note, and then apply, the surfaces that particles have just passed by `height`."""
        world, direction = self._world, self.direction[row]
        surface = world.surface[face]
        cosine = _dot(world.normal(surface, self.position[row]), direction)
        point = self.position[row] - direction * (height / np.copysign(abs(cosine).clip(1e-9), cosine))[:, None]
        real = (world.offset[face] == 0) & world.within(surface, point)
        row, surface, point, direction, cosine = (a[real] for a in (row, surface, point, direction, cosine))
        crossings = Crossings(self.number[row], surface, point, direction, (self.charge / self.p)[row], self.time[row])

        material, thickness = world.sheet(surface, point)
        path, waiting = thickness / np.maximum(abs(cosine), _GRAZING), np.flatnonzero(thickness)
        while len(waiting):  # one at a time, where a particle has met several in one place
            turn = np.unique(row[waiting], return_index=True)[1]
            now, waiting = waiting[turn], np.delete(waiting, turn)
            self._interact(row[now], material[now], self.p[row[now]], path[now], path[now])
        return crossings

    def _interact(
        self, rows: np.ndarray, material: np.ndarray, p: np.ndarray, path: np.ndarray, whole: np.ndarray
    ) -> np.ndarray:
        """Scatter and slow these particles, whose mean momentum is `p`. Returns how far that moves them sideways."""
        stuff, u, kind = self._world.matter[material], self.direction[rows], self._kind.rows(rows)
        if self._rng is None:
            self.p[rows] = self._momentum_after(self.p[rows], path * matter.mean_loss(stuff, p, kind), rows)
            return np.zeros_like(u)
        width = matter.scattering_angle(stuff, p, path, whole, kind)[:, None]
        kick, wander = (width * (v - u * _dot(v, u)[:, None]) for v in self._rng.standard_normal((2, len(rows), 3)))
        self.direction[rows] = _unit(u + kick)
        self.p[rows] = self._momentum_after(self.p[rows], matter.random_loss(stuff, p, path, kind, self._rng), rows)
        return path[:, None] * (kick / 2 + wander / np.sqrt(12))
