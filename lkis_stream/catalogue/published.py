"""Keeps a router in step with the models topic, and finds the model for a stream that it does not list yet."""

from collections.abc import Callable, Iterator

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import OWN, Candidate, Mark
from lkis_stream.detection.model import Model
from lkis_stream.errors import DataError, ModelFileError
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.survey import Survey
from lkis_stream.names import loose
from lkis_stream.pipeline.routing import LoadedModel, Router


class Published:
    """In the router, a family's model stands under the family's name."""

    def __init__(self, catalogue: Catalogue, router: Router, settings: InputSettings) -> None:
        self.catalogue, self._router, self._settings = catalogue, router, settings
        self.serving: dict[str, Candidate] = {}  # by family
        self._kinds: dict[str, frozenset[str]] = {}
        self._revision = 0
        self._refused: set[str] = set()

    def refresh(self, ready: Callable[[Model], None] = lambda model: None) -> Iterator[Candidate | ModelFileError]:
        """Yields each model that goes into service, and why one could not. `ready` sees it before any stream does."""
        catalogue, router = self.catalogue, self._router
        catalogue.refresh()
        if self._revision == catalogue.revision:
            return
        for family in {*catalogue.candidates, *self.serving}:
            yield from self._choose(family, ready)
        kinds = (family for family in catalogue.families.values() if family.stream is None)
        self._kinds = {family.name: frozenset(map(loose, family.channels)) for family in kinds}
        self._revision = catalogue.revision
        router.revision += 1

    def route(self, stream: str, family: str = "") -> LoadedModel | None:
        """`family` is the one that the stream was taken for, which holds until the learner has listed it."""
        name = self.catalogue.members.get(stream, family)
        if name not in self.serving and (known := self.catalogue.families.get(name)):
            name = known.kind or ""
        return self._router.routes.get(name) if name in self.serving else None

    def start_of(self, family: str, stream: str) -> Mark | None:
        """Only a first model's rows go unscored. A later one may know rows that a lagging daemon has yet to read."""
        first = (each for each in self.catalogue.candidates.get(family, ()) if each.accepted and each.reason == "first")
        return next((each.fitted.get(stream) for each in first), None)

    def recognise(self, stream: str, key: bytes | None, value: bytes | None) -> LoadedModel | None:
        """By one record, which may hold only some channels. None unless exactly one kind fits."""
        if not self.serving or stream in self.catalogue.members:
            return None
        survey = Survey(self._settings)
        try:
            survey.add([value], [key])
            found = frozenset(map(loose, survey.channels()))
        except DataError:
            return None
        fitting = [name for name, channels in self._kinds.items() if found == channels]
        if found and survey.has_series and not fitting:
            fitting = [name for name, channels in self._kinds.items() if found < channels]
        return self.route(stream, fitting[0]) if len(fitting) == 1 else None

    def _choose(self, family: str, ready: Callable[[Model], None]) -> Iterator[Candidate | ModelFileError]:
        choices, current = self.catalogue.choices(family), self.serving.get(family)
        for candidate in choices:
            if current and current.model == candidate.model:
                return
            if (
                attempt := f"{candidate.name}/{candidate.created}/{self.catalogue.is_complete(candidate)}"
            ) in self._refused:
                continue
            try:
                model = self.catalogue.load(candidate)
                ready(model)
            except ModelFileError as error:
                self._refused.add(attempt)
                yield error
                continue
            self._router.install(family, model, family, candidate.created).family = family
            self.serving = self.serving | {family: candidate}
            yield candidate
            return
        # Only a stream's own model goes without a successor. A topic that was emptied leaves the last in service.
        if current and not choices and family.startswith(OWN) and any(map(self.catalogue.choices, self._kinds)):
            self.serving = {name: each for name, each in self.serving.items() if name != family}
            self._router.withdraw(family)
