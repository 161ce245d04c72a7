"""Keeps the catalogue and the model in step with the store."""

import logging
import threading
from typing import NamedTuple

from lensq.engine.catalogue import Catalogue
from lensq.engine.model import Model, warm_kernels
from lensq.errors import LensqError, NotFoundError, StoreError
from lensq.fitting import Description, load_description
from lensq.store import State, Store

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.5
_NO_ERA = -1


class ServingState(NamedTuple):
    """What requests are answered from. If description `active` is unusable, the model is of another."""

    catalogue: Catalogue
    model: Model | None = None
    active: int | None = None


class Reloader:
    """A swap replaces one reference. A request keeps the edition it began with, and the last one frees it.

    In the background a thread does the loading, and requests go on with the old edition meanwhile.
    Otherwise the first request to notice a new description loads it. After a failover or a restore has
    rewound the store, the old edition would name the wrong items, so every request waits for a new one.
    """

    def __init__(self, store: Store, background: bool) -> None:
        self._store = store
        self._background = background
        self._edition = ServingState(Catalogue(store, _NO_ERA))
        self._lock = threading.Lock()
        self._wake, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="lensq-descriptions", daemon=True)
        if background:
            warm_kernels()
            self._refresh()
            self._thread.start()

    def follow(self, state: State) -> ServingState:
        """The edition for a request that saw `state`, with a catalogue of its era and at least as new."""
        edition = self._edition
        if state.era > edition.catalogue.era:
            edition = self._refresh()
        elif state.description != edition.active:
            if self._background:
                self._wake.set()
            else:
                edition = self._refresh()
        edition.catalogue.follow(state)
        return edition

    def current(self) -> ServingState:
        """What a request would get now. In the background this needs no store, and so cannot fail."""
        return self._edition if self._background else self.follow(self._store.state())

    def close(self) -> None:
        self._closed.set()
        self._wake.set()
        if self._background:
            self._thread.join()

    def _watch(self) -> None:
        reported = None
        while not self._closed.is_set():
            try:
                self._refresh()
            except Exception as error:
                # This thread must outlive an outage or a lack of memory, or answers would silently go stale.
                if repr(error) != reported:
                    expected = isinstance(error, LensqError)
                    _log.warning("cannot follow the store's description: %s", error, exc_info=not expected)
                reported = repr(error)
                self._closed.wait(_POLL_SECONDS)
            else:
                reported = None
                self._wake.wait(_POLL_SECONDS)
                self._wake.clear()

    def _refresh(self) -> ServingState:
        with self._lock:
            # Read again: the caller's state may be older than what another request has just loaded.
            state = self._store.state()
            catalogue, model, active = self._edition
            if state.era != catalogue.era:
                if catalogue.era != _NO_ERA:
                    _log.warning(
                        "the store has gone back in time, so its catalogue and description are read anew"
                    )
                catalogue, model, active = ServingState(Catalogue(self._store, state.era))
            if state.description is None:
                model = None
            elif state.description != active:
                version, era = state.description, state.era
                model = self._load(version, era) or model or self._load_older(version, era)
            catalogue = self._catalogue_for(model.description if model else None, catalogue, state)
            if model and self._background:
                _ = model.directions, model.prepare(catalogue.content)
            self._edition = ServingState(catalogue, model, state.description)
            return self._edition

    def _catalogue_for(
        self, description: Description | None, catalogue: Catalogue, state: State
    ) -> Catalogue:
        """Kernels do not check bounds, so the catalogue must cover a model before any request gets it."""
        # One that has read nothing yet would read every item, only to be replaced.
        if catalogue.revision:
            catalogue.follow(state)
        if not catalogue.numbering.suits(description):
            catalogue = Catalogue(self._store, state.era, description)
        catalogue.follow(state)
        return catalogue

    def _load_older(self, version: int, era: int) -> Model | None:
        older = (info.version for info in self._store.descriptions() if info.version < version)
        return next(filter(None, (self._load(each, era) for each in older)), None)

    def _load(self, version: int, era: int) -> Model | None:
        try:
            model = Model(load_description(self._store, version, era))
        except (StoreError, NotFoundError) as error:
            _log.error("not serving description %d: %s", version, error)
            return None
        _log.info("serving description %d", version)
        return model
