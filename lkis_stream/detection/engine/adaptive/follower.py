"""Lays a model's adaptation and its streams out for the compiled loop, and runs that over a batch."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.adaptation import Adaptation, Policy
from lkis_stream.detection.channel import CHANNEL, SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive import loop, signals
from lkis_stream.detection.engine.adaptive.evidence import INPUTS
from lkis_stream.detection.engine.adaptive.experience import back_to_former, keep_as_former
from lkis_stream.detection.engine.adaptive.normal import FIRST_ROWS
from lkis_stream.detection.engine.adaptive.records import READING, STREAM, Shared, Work
from lkis_stream.detection.engine.batch import Batch
from lkis_stream.detection.engine.compiled import Buffers
from lkis_stream.detection.engine.forward import pack_layers
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.groups import Groups
from lkis_stream.detection.engine.incidents import OPEN, RECORD_FIELDS, Incidents, Ledger, ledgers
from lkis_stream.detection.engine.measure import Measured, new_scratch
from lkis_stream.detection.engine.rules import NO_RULES, Rules
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.errors import ModelFileError
from lkis_stream.kernels.lanes import LANES
from lkis_stream.kernels.tiles import aligned_zeros, padded
from lkis_stream.preparation.local_time import local_seconds

_LASTING_SECONDS, _LASTING_ROWS = 10.0, (3, 10)
_LEVEL_SHARE = 0.08  # where every channel is erratic
_FEW_GROUPS, _CAUTION = 4, 0.35  # in the logit, for each factor of e beyond those


def stream_blocks(adaptation: Adaptation, tolerance: Floats | None = None) -> list[Block]:
    stream = np.zeros((), STREAM)
    stream["hour"] = np.nan
    channels = adaptation.experience
    return [
        Block("stream", STREAM, initial=stream),
        Block("channels", CHANNEL, channels.shape, initial=channels),
        Block("beyond", np.int8, (0,) if tolerance is None else channels.shape),
    ]


def _sensitivity(policy: Policy, members: Ints, tolerance: Floats) -> Floats:
    """The more groups and lone channels are left to the judge, the surer it must be of each."""
    is_free = tolerance == 0
    sharers = is_free[members].any(axis=1).sum() + np.delete(is_free, members).sum()
    return np.asarray(policy.sensitivity - is_free * _CAUTION * np.log(max(sharers / _FEW_GROUPS, 1)))


class Follower:
    def __init__(
        self,
        adaptation: Adaptation,
        members: Ints,
        scoring: Scoring,
        period: float | None,
        state: StateStore,
        tolerance: Floats | None = None,
    ) -> None:
        self.streams = loop.Streams(state["stream"], state["channels"], state["averages"], state["beyond"])
        tolerance = np.zeros(len(adaptation.facts)) if tolerance is None else tolerance.copy()
        self._zone, judge = adaptation.timezone, pack_layers(adaptation.judge)
        if judge.shapes[0, 0] != INPUTS or judge.shapes[-1, 1] != 2:  # the compiled loop does not check bounds
            raise ModelFileError(
                "the model's judge was fitted on other signals than this lkis-stream has; train it again"
            )
        self._shared = Shared(
            policy=Policy(*map(float, adaptation.policy)),
            period=period or np.nan,
            facts=adaptation.facts.copy(),
            scale=adaptation.experience["scale"].copy(),
            tolerance=tolerance,
            history_record=np.exp(adaptation.experience["record"][:, signals.RESIDUAL].astype(np.float64)),
            level_share=_LEVEL_SHARE * bool(tolerance.all()),
            lasting_rows=float(np.clip(round(_LASTING_SECONDS / (period or 1)), *_LASTING_ROWS)),
            sensitivity=_sensitivity(adaptation.policy, members, tolerance),
            daily=np.array(adaptation.calendar.daily, np.float32, order="C"),
            weekly=np.array(adaptation.calendar.weekly, np.float32, order="C"),
            floors=signals.floors(adaptation.facts, members),
            judge=judge,
            measures=np.array(scoring.signal),
            rates=2 / (scoring.span + 1),
            usual=np.array(scoring.usual),
            centre=np.array(scoring.centre),
            joint=np.array(scoring.joint),
        )
        self._work = Work(
            readings=np.zeros(len(adaptation.facts), READING),
            evidence=aligned_zeros(INPUTS),
            logits=aligned_zeros(LANES),
            layers=aligned_zeros(2 * padded(int(judge.shapes[:, 1].max(initial=0)))),
            averages=np.zeros(len(scoring.signal)),
        )
        self._buffers = Buffers(state["seen"], state["window"], state["memory"])
        self._history_centre = adaptation.experience["centre"]
        self._incidents = Incidents(state["incident"], state["opened"], state["kinds"])

    def accept(self, slot: int) -> None:
        """The change may be only a few rows old, so the stream finds its level from here on, as a new one does."""
        channels, stream = self.streams.channels[slot], self.streams.stream
        former = channels[channels["settling"] == 0]
        keep_as_former(former)
        channels[channels["settling"] == 0] = former
        channels["settling"], channels["gathered"] = (channels["involved"] + channels["settling"]) > 0, 0
        stream["age"][slot], stream["rows"][slot] = 0, max(stream["rows"][slot], 1)

    def revert(self, slot: int, delay: int) -> None:
        """Go back to the normal before `accept`, in each channel that has not done so after a repair."""
        channels, stream = self.streams.channels[slot], self.streams.stream
        is_due = (channels["centre"] != self._history_centre) | (channels["settling"] > 0)
        channels[is_due] = back_to_former(channels[is_due], self._shared.facts[is_due])
        stream["age"][slot] = max(stream["age"][slot], FIRST_ROWS)
        stream["blind_rows"][slot] = delay + 1  # the window is on the other scale

    def resume(self, slot: int) -> None:
        """Go on with a stream that has learned nothing yet, and with the channels that its incident blames."""
        record, stream = self._incidents.records[slot], self.streams.stream
        stream["age"][slot] = stream["rows"][slot] = FIRST_ROWS * self._buffers.seen[slot].any()
        if record[OPEN]:
            parts = record[RECORD_FIELDS::3]
            self.streams.channels["involved"][slot], stream["deadline"][slot] = parts >= 0.1 * parts.max(), 1

    def extras(
        self, batch: Batch, is_live: bool, with_scaling: bool = False, with_evidence: bool = False
    ) -> loop.Extras:
        count, channels = batch.values.shape
        times = np.where(np.abs(batch.times) < 1e15, batch.times, np.nan) if self._zone else np.full(count, np.nan)
        return loop.Extras(
            is_live,
            np.argsort(batch.slots, kind="stable"),
            local_seconds(times, self._zone or "UTC"),
            np.full((count, 2, channels), np.nan, np.float32),
            np.full((count, 2, channels), np.nan),
            np.full((count * with_scaling, 2, channels), np.nan),
            np.full((count, INPUTS * with_evidence), np.nan, np.float32),
        )

    def run(
        self,
        groups: Groups,
        batch: Batch,
        extras: loop.Extras,
        matrices: Singles,
        out: Measured,
        rules: Rules = NO_RULES,
    ) -> Iterator[Ledger]:
        """Yields the ledger whenever it is full, and at the end."""
        self._work.readings["shift"], self._work.readings["first_confirmed"] = 0, SIGNAL_COUNT
        state, scratch = (self._buffers, self.streams, self._incidents), new_scratch(groups.models, matrices)
        arguments = groups, self._shared, *state, batch, extras, matrices, out, scratch, self._work, rules
        return ledgers(batch, partial(loop.run, *arguments))
