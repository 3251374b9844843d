"""A stream's channels in groups, each with a small Koopman model. The other channels are forecast by their own past."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.compiled import CompiledModel
from lkis_stream.detection.engine.forward import Forward, Layers
from lkis_stream.detection.profile import NormalProfile
from lkis_stream.kernels.jit import inlined
from lkis_stream.kernels.tiles import aligned
from lkis_stream.koopman.dynamics import Dynamics


@dataclass(frozen=True)
class Group:
    dynamics: Dynamics
    normal: NormalProfile


@dataclass(frozen=True)
class Grouping:
    """As a model's file holds it. All groups have one size and one window."""

    members: Ints  # (groups, size) channels
    further: tuple[Group, ...]  # the first group's dynamics and profile are the model's own
    persistence: Floats  # (r,) the share of a lone channel's residual that is left after a row


class Groups(NamedTuple):
    """As the compiled loop takes it. A lone channel counts as a group of one, and those come last."""

    models: CompiledModel  # every array has one more axis, for the group
    order: Ints  # (r,) the channels, group by group
    edges: Ints  # where each group begins in that, and where the last one ends
    persistence: Floats

    @property
    def members(self) -> Ints:
        return self.models.columns


def lay_out(models: Sequence[CompiledModel], persistence: Floats | None = None) -> Groups:
    """Without `persistence`, the one model covers every channel."""
    stack: CompiledModel = _stacked(models)
    persistence = np.zeros(stack.columns.size) if persistence is None else persistence.copy()
    covered, width = stack.columns.ravel(), len(persistence)
    order = np.concatenate([covered, np.setdiff1d(np.arange(width), covered)])
    edges = np.concatenate([np.arange(0, len(covered), stack.forward.channels), np.arange(len(covered), width + 1)])
    return Groups(stack, order, edges, persistence)


def all_alone(example: CompiledModel, persistence: Floats) -> Groups:
    """No channel has a Koopman model. The loop still needs the types of one."""
    width = len(persistence)
    return Groups(_stacked([example], count=0), np.arange(width), np.arange(width + 1), persistence.copy())


def _stacked(parts: Sequence[Any], count: int | None = None) -> Any:
    first = parts[0]
    if isinstance(first, tuple):
        return type(first)(*(_stacked(fields, count) for fields in zip(*parts, strict=True)))
    if not isinstance(first, np.ndarray):
        return first
    if len(parts) == 1:
        return first[None][:count]
    stack = np.stack(parts)
    return aligned(stack.ravel()).reshape(stack.shape) if stack.dtype == np.float32 else stack


@inlined
def model_of(stack: CompiledModel, g: int) -> CompiledModel:
    own = stack.forward
    network = Layers(own.network.shapes[g], own.network.numbers[g])
    reconstruct = Layers(own.reconstruct.shapes[g], own.reconstruct.numbers[g])
    return CompiledModel(
        Forward(
            own.channels,
            own.bins[g],
            network,
            own.learned_at,
            own.observables,
            own.head[g],
            own.head_size,
            own.lead_size,
            reconstruct,
            own.room,
        ),
        stack.delay,
        stack.columns[g],
        stack.centre[g],
        stack.scale[g],
        stack.forecast_error[g],
        stack.error_squeeze[g],
        stack.error_precision[g],
        stack.level[g],
        stack.level_precision[g],
        stack.states[g],
        stack.longest_still[g],
        stack.sensitivity[g],
        stack.slack[g],
        stack.direction[g],
        stack.fill_range[g],
        stack.newest_phi[g],
        stack.guards_buffer,
    )
