"""Which model answers for which stream."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path

from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.model import Model, load
from lkis_stream.formats.model_folder import FALLBACK, file_name, load_folder
from lkis_stream.pipeline.preparer import Preparer


@dataclass(eq=False)
class LoadedModel:
    """A model with the engine that scores its streams."""

    number: int  # never reused
    file: str  # the name to show
    model: Model
    horizon: int
    modified: float = math.nan  # when its file was written
    blocks: Sequence[Block] = ()  # for its preparer to hold
    streams: int = 0
    family: str = ""  # of a model from the models topic

    @cached_property
    def engine(self) -> Engine:
        return self.model.engine(self.horizon)

    @cached_property
    def preparer(self) -> Preparer:
        return Preparer(self.model, self.blocks)


class Router:
    """Models by the name that they would have in a model folder. A single model is a folder with only a fallback."""

    def __init__(self, horizon: int, blocks: Callable[[Model], Sequence[Block]] = lambda model: ()) -> None:
        """`blocks` gives the caller's own state for each stream of a model, where its size depends on the channels."""
        self.horizon, self._blocks = horizon, blocks
        self.routes: dict[str, LoadedModel] = {}
        self.in_use: dict[int, LoadedModel] = {}  # also holds replaced models, until they are released
        self.channel_sets: set[tuple[str, ...]] = set()
        self.revision = 0  # rises whenever a stream's route may have changed
        self._numbers = count()

    def route(self, stream: str) -> LoadedModel | None:
        fallback = self.routes.get(FALLBACK)
        return fallback if fallback and len(self.routes) == 1 else self.routes.get(file_name(stream), fallback)

    def any(self) -> LoadedModel:
        return next(iter(self.routes.values()))

    def statuses(self, channels: tuple[str, ...] | None = None) -> frozenset[str]:
        """The channels that hold words in some model, or in some model with exactly these channels."""
        models = (each.model for each in self.in_use.values() if channels in (None, each.model.channels))
        return frozenset(name for model in models for name in model.statuses)

    def install(self, name: str, model: Model, file: str, modified: float = math.nan) -> LoadedModel:
        loaded = LoadedModel(next(self._numbers), file, model, self.horizon, modified, self._blocks(model))
        self.routes[name] = self.in_use[loaded.number] = loaded
        self.channel_sets.add(model.channels)
        self.revision += 1
        return loaded

    def withdraw(self, name: str) -> None:
        del self.routes[name]
        self.revision += 1

    def release_unused(self) -> None:
        """Forget the models that were replaced or withdrawn, once their last stream has moved."""
        routed = set(self.routes.values())
        self.in_use = {number: each for number, each in self.in_use.items() if each in routed or each.streams}
        self.channel_sets = {each.model.channels for each in self.in_use.values()}


def load_router(path: Path, horizon: int) -> Router:
    """From a model file or a folder of them, every one of which must be sound."""
    router = Router(horizon)
    if path.is_dir():
        for name, model in load_folder(path).items():
            router.install(name, model, name)
    else:
        router.install(FALLBACK, load(path), path.name)
    return router
