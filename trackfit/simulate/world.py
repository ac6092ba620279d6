"""A detector as the simulation sees it: faces to cross, thick material to be inside, and the field.

The description, the field lookup and the search for boxes, tubes and cones are the fit's own code.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from ..detector import Detector, Material
from ..detector.fieldmap import FieldMap
from ..detector.shapes import PASSIVE, WIRE
from ..detector.solids import StraightLines
from ..kernels.physics.surfaces import CYLINDER, DISC, PLANE
from .matter import matter_table
from .perigee import wrap

THICK = 5.0  # mm; thinner material acts all at once, in its middle
VACUUM = -1  # indexes the last row of `World.matter`
WIDEST_CELL = 30.0  # mm: the furthest from a wire that a particle is seen
_SMALL = 200.0  # mm; planes within this distance of their centre are looked up by position
_NUDGE = 1e-7  # of a step, past a boundary
Pairs = tuple[np.ndarray, np.ndarray]


class _Index:
    """Finds the surfaces that may come within `margin` of a step."""

    def __init__(self, layout: np.ndarray, surfaces: np.ndarray, offsets: np.ndarray, margin: float) -> None:
        rows = layout[surfaces]
        reach = np.hypot(*(abs(rows["middle"]) + rows["half"]).T)
        small = (rows["kind"] == PLANE) & (reach < _SMALL)
        small &= small.sum() > 20
        level = ~small & (rows["kind"] != CYLINDER) & (abs(rows["axes"][:, 2, 2]) == 1)
        heights = rows["origin"][:, 2] + offsets * rows["axes"][:, 2, 2]
        self._rest = np.flatnonzero(~small & ~level)
        self._level = np.flatnonzero(level)[np.argsort(heights[level])]
        self._heights, self._margin = heights[self._level], margin
        reach = reach + abs(offsets) + margin
        size = np.where(small, np.ceil(2 * np.log2(reach + 1)), -1)  # large planes must not widen the search for all
        classes = [np.flatnonzero(size == each) for each in np.unique(size[small])]
        self._trees = [(places, cKDTree(rows["origin"][places]), reach[places].max()) for places in classes]

    def near(self, start: np.ndarray, end: np.ndarray) -> Pairs:
        """Pairs of a step and a place in `surfaces`."""
        steps = np.arange(len(start))
        low = np.searchsorted(self._heights, np.minimum(start, end)[:, 2] - self._margin)
        counts = np.searchsorted(self._heights, np.maximum(start, end)[:, 2] + self._margin, "right") - low
        between = np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)
        found = [(np.repeat(steps, counts), self._level[between])]
        found.append((np.repeat(steps, len(self._rest)), np.tile(self._rest, len(steps))))
        if self._trees:
            middles, half = cKDTree((start + end) / 2), np.linalg.norm(end - start, axis=1).max() / 2
            for places, tree, reach in self._trees:
                close = middles.sparse_distance_matrix(tree, reach + half, output_type="ndarray")
                found.append((close["i"], places[close["j"]]))
        return np.concatenate([pair[0] for pair in found]), np.concatenate([pair[1] for pair in found])


class World:
    """Each surface but a wire is a face. A thick one has two more, at `offset` from its middle, to end a step."""

    def __init__(self, detector: Detector, field: float | FieldMap) -> None:
        self._field, magnetised = field, field.inside if isinstance(field, FieldMap) else None
        self.layout, self._binned = detector.layout, detector.binned
        self._origin, self._axes = self.layout["origin"].copy(), self.layout["axes"].copy()
        self._tube = self.layout["kind"] == CYLINDER
        self.matter = matter_table([*detector.materials, Material.named("vacuum")])
        self._magnetised = np.array([*(m == magnetised for m in detector.materials), False]) | (magnetised is None)

        thickness = self.layout["thickness"]
        self.thick = (thickness > THICK) | (self._magnetised[self.layout["material"]] & (magnetised is not None))
        self.thick[list(self._binned)] = False
        self._slabs = slabs = np.flatnonzero(self.thick)
        middles = np.flatnonzero((~self.thick | (self.layout["id"] != PASSIVE)) & (self.layout["kind"] != WIRE))
        self.surface = np.concatenate([middles, slabs, slabs])
        self.offset = np.concatenate([0.0 * middles, -thickness[slabs] / 2, thickness[slabs] / 2])
        self.faces = _Index(self.layout, self.surface, self.offset, 0.0)
        self._slab_index = _Index(self.layout, slabs, 0.0 * slabs, thickness[slabs].max(initial=0) / 2)
        self.low, self.high, self.size = self._extent()
        self._lines = StraightLines(detector.volumes) if len(detector.volumes) else None

    def _extent(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The box round everything, which may be endless, and the size of its finite part."""
        rows = self.layout
        half = np.column_stack([abs(rows["middle"]) + rows["half"], rows["thickness"]])
        disc = rows["kind"] == DISC
        half[disc, 1] = half[disc, 0]
        wire = rows["kind"] == WIRE
        half[wire] = np.where([False, False, True], half[wire, 1:2], WIDEST_CELL)
        radius = (rows["radius"] + rows["thickness"])[self._tube]
        half[self._tube] = np.column_stack([radius, radius, half[self._tube, 1]])
        reach = (np.where(abs(self._axes) > 1e-12, half[:, :, None], 0) * abs(self._axes)).sum(axis=1) + 1
        low, high = (self._origin - reach).min(axis=0, initial=np.inf), (self._origin + reach).max(0, initial=-np.inf)
        finite = np.where(np.isfinite(reach), reach, 0)
        return low, high, float(np.linalg.norm(abs(self._origin) + finite, axis=1).max(initial=1))

    def _local(self, surface: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->in", self._axes[surface], points - self._origin[surface])

    def height(self, surface: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Signed distance from the middle of each point's surface."""
        x, y, z = self._local(surface, points)
        return np.where(self._tube[surface], np.sqrt(x * x + y * y) - self.layout["radius"][surface], z)

    def normal(self, surface: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The direction in which `height` grows."""
        local = np.where(self._tube[surface], self._local(surface, points) * [[1], [1], [0]], [[0], [0], [1]])
        return np.einsum("nij,in->nj", self._axes[surface], local / np.maximum(np.linalg.norm(local, axis=0), 1e-30))

    def coordinates(self, surface: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(x, y) on a plane, (r phi, z) on a cylinder and (r, phi) on a disc."""
        x, y, z = self._local(surface, points)
        phi, kind = np.arctan2(y, x), self.layout["kind"][surface]
        curved = np.where(kind == DISC, [np.hypot(x, y), phi], [self.layout["radius"][surface] * phi, z])
        return np.where(kind == PLANE, [x, y], curved).T

    def within(self, surface: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether each point is inside its surface's bounds."""
        away = self.coordinates(surface, points) - self.layout["middle"][surface]
        tube, disc = self._tube[surface], self.layout["kind"][surface] == DISC
        radius = self.layout["radius"][surface[tube]]
        away[tube, 0], away[disc, 1] = radius * wrap(away[tube, 0] / radius), wrap(away[disc, 1])
        return (abs(away) <= self.layout["half"][surface]).all(axis=1)

    def medium(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The material that each point is in, or VACUUM, and how thick its slab is."""
        material, thickness = np.full(len(points), VACUUM), np.zeros(len(points))
        point, place = self._slab_index.near(points, points)
        slab = self._slabs[place]
        inside = abs(self.height(slab, points[point])) < self.layout["thickness"][slab] / 2
        inside[inside] = self.within(slab[inside], points[point[inside]])
        material[point[inside]] = self.layout["material"][slab[inside]]
        thickness[point[inside]] = self.layout["thickness"][slab[inside]]
        return material, thickness

    def stretches(self, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The volumes on each line, in turn: the lines that have one more, its material, and the shares at its ends."""
        rows, done = np.arange(len(starts)), np.zeros(len(starts))
        while self._lines and len(rows):
            nudged = np.minimum(done + _NUDGE, 1.0)[:, None]
            material, share = self._lines.first_stretches(starts[rows] + nudged * (ends - starts)[rows], ends[rows])
            until = nudged[:, 0] + share * (1 - nudged[:, 0])
            filled = self.matter["electrons"][material - 1] > 0
            yield rows[filled], material[filled] - 1, done[filled], until[filled]
            rows, done = rows[until < 1 - _NUDGE], until[until < 1 - _NUDGE]

    def field(self, points: np.ndarray, material: np.ndarray) -> np.ndarray:
        """B in tesla at points that are in these materials."""
        if isinstance(self._field, FieldMap):
            return self._field(*points.T) * self._magnetised[material, None]
        return np.broadcast_to([0.0, 0.0, self._field], points.shape)

    def sheet(self, surface: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The material and thickness of a thin surface at each point."""
        material, thickness = self.layout["material"][surface], self.layout["thickness"][surface] * ~self.thick[surface]
        for index in self._binned.keys() & set(surface.tolist()) if self._binned else ():
            grid, here = self._binned[index], surface == index
            share = (self.coordinates(surface[here], points[here]) - grid.low) / np.subtract(grid.high, grid.low)
            shape = np.array(grid.thickness.shape)
            cell = tuple(np.clip(share * shape, 0, shape - 1).astype(int).T)
            material[here], thickness[here] = grid.material[cell], grid.thickness[cell]
        return material, thickness
