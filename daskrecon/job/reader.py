"""Reading a job's base forecasts a block at a time, and fingerprinting what was read."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from daskrecon.distributions.families import FAMILIES
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.period_inputs import open_inputs
from daskrecon.engine.settings import Settings
from daskrecon.job.compatibility import bound_settings
from daskrecon.store.arrays import label_span
from daskrecon.store.blocks import NOT_FORECAST, Grid, Index, Marker

# Every forecast has a value in one of these variables, so they show whether a block is empty.
_FORECAST_LEADS = sorted(
    {"pmf_probability", *(f.entries or f.scalars[0] for f in FAMILIES.values())}
)


@dataclass(frozen=True)
class Reader:
    inputs: Inputs
    grid: Grid
    salt: str  # a hash of the settings, which goes into every block's fingerprint
    _with_fewer_methods: dict[frozenset[str], "Reader"] = field(default_factory=dict)

    @classmethod
    def of(cls, inputs: Inputs, chunks: dict[str, int]) -> "Reader":
        bound = [bound_settings(inputs.settings, inputs.past_errors), inputs.actual_dims]
        salt = hashlib.sha256(json.dumps(bound, sort_keys=True).encode()).hexdigest()
        return cls(inputs, Grid(inputs.sizes, chunks), salt)

    def read(self, index: Index, start: int = 0, shape: tuple[int, ...] = ()) -> Block:
        """Read a block from its time at position `start` on, and only up to `shape` if given."""
        region = self._region(index, shape)
        region["time"] = slice(region["time"].start + start, region["time"].stop)
        return self.inputs.read(region)

    def _region(self, index: Index, shape: tuple[int, ...]) -> dict[str, slice]:
        region = self.grid.region(index)
        for (dim, part), size in zip(region.items(), shape, strict=False):
            region[dim] = slice(part.start, min(part.start + size, part.stop))
        return region

    def is_empty(self, index: Index, shape: tuple[int, ...] = ()) -> bool:
        """Whether the block has no forecast, and no actual that is its own to store.

        One origin fills only a diagonal of time × horizon, so most of such a store's blocks are.
        """
        if "horizon" not in self.grid.sizes:
            return False
        variables, region = self.inputs.base.variables, self._region(index, shape)
        later = {dim for dim, i in self.grid.position(index).items() if i}
        names = [*_FORECAST_LEADS, *(["actual"] if later <= set(self.inputs.actual_dims) else [])]
        return all(
            np.isnan(variables[name].isel(region, missing_dims="ignore").values).all()
            for name in names
            if name in variables
        )

    def fingerprint(self, block: Block) -> str:
        return hashlib.sha256((self.salt + block.fingerprint()).encode()).hexdigest()

    def fingerprint_for(self, index: Index, marker: Marker, whole: Block | None = None) -> str:
        """The fingerprint of just the times, labels and methods that a marker covers.

        `whole` is the block, if it has been read already.
        """
        if not marker.reconcilers:  # format 1 hashed other things
            return "unknown"
        if marker.fingerprint == NOT_FORECAST:
            return NOT_FORECAST if self.is_empty(index, marker.shape) else "forecast"
        reader = self._for_methods(marker.reconcilers)
        if whole is None or reader is not self or whole.shape != marker.shape:
            whole = reader.read(index, shape=marker.shape)
        return reader.fingerprint(whole)

    def _for_methods(self, labels: Collection[str]) -> "Reader":
        """A reader for only these methods.

        A block holds residuals only if some method uses them, so its fingerprint depends on the
        methods.
        """
        inputs, key = self.inputs, frozenset(labels)
        if key >= set(inputs.settings.reconcilers):
            return self
        if key not in self._with_fewer_methods:
            settings = only_methods(inputs.settings, key)
            fewer = open_inputs(
                inputs.base,
                inputs.hierarchy,
                settings,
                inputs.source,
                past_errors=inputs.past_errors,
            )
            self._with_fewer_methods[key] = Reader.of(fewer, dict(self.grid.chunks))
        return self._with_fewer_methods[key]

    def describe(self, index: Index) -> str:
        region = self.grid.region(index).items()
        spans = (f"{dim} {label_span(self.inputs.base[dim].values, part)}" for dim, part in region)
        return f"the block of {', '.join(spans)}"


def only_methods(settings: Settings, labels: Collection[str]) -> Settings:
    methods = tuple(method for method in settings.methods if method.label in labels)
    return settings.model_copy(update={"methods": methods})
