"""Between `fit` and the Gaussian-sum kernel: its working space, and the mixtures that it returns."""

from collections.abc import Sequence

import awkward as ak
import numpy as np

from ...core import jagged
from ...kernels.physics.radiation import LOSS
from ...kernels.simd import WIDTH, aligned_zeros
from ...kernels.solve.mixture.components import COMPONENT, component_type, merge_scratch
from ...kernels.solve.mixture.estimate import ESTIMATES
from ...kernels.solve.mixture.filter import OPTIONS, Mixtures
from ...kernels.solve.mixture.radiate import Family, brood_type
from ..settings import Settings
from .tables import load_table


class MixtureFit:
    """What the threads of one call to `fit` share."""

    def __init__(self, settings: Settings, tracks: int, size: int = 5) -> None:
        self._size, self._component = size, component_type(size)
        self._table = load_table(settings.bethe_heitler)
        self._count = settings.max_components if settings.may_radiate else 1
        self._out = np.zeros((tracks * settings.mixture * self._count, 21))
        self._options = np.zeros(1, OPTIONS)
        self._options["reach"] = self._table.reach
        self._options["single_below"] = settings.single_gaussian_limit
        self._options["cutoff"] = settings.weight_cutoff
        self._options["by_weight"] = settings.reduction == "weight"
        self._options["estimate"] = ESTIMATES.index(settings.estimate)

    def workspace(self, nodes: int) -> Mixtures:
        """For one thread, and a tape of up to `nodes`. Only the part of the history that is used gets memory."""
        count, terms = self._count, self._table.terms.shape[1]
        return Mixtures(
            options=self._options,
            table=self._table.terms,
            family=Family(
                parents=aligned_zeros(count, self._component),
                broods=aligned_zeros(count, brood_type(terms, self._size)),
                losses=aligned_zeros(terms, LOSS),
            ),
            result=aligned_zeros(1, self._component),
            history=aligned_zeros((nodes, count, count + 2, WIDTH)),
            chances=aligned_zeros((2, count, WIDTH)),
            products=aligned_zeros(terms * terms, COMPONENT),
            halves=aligned_zeros(terms, COMPONENT),
            groups=merge_scratch(terms),
            imposed=aligned_zeros((nodes, WIDTH)),
            out=self._out,
        )

    def components(self, parameters: Sequence[str]) -> ak.Array:
        """Each track's list of components, the heaviest first. It is empty for a track that failed."""
        weights = self._out[:, 0].reshape(-1, self._count)
        order = np.argsort(-weights, axis=1, kind="stable") + self._count * np.arange(len(weights))[:, None]
        rows = self._out[order[self._out[order, 0] > 0]]
        columns = dict(zip(("weight", *parameters), rows.T, strict=False)) | {"cov": rows[:, 6:]}
        return jagged.lists(jagged.offsets_of((weights > 0).sum(axis=1)), jagged.records(columns))
