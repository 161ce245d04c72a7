"""Length-squared sampling for recommendations and regression.

The public API is the names below, `lensq.algorithms`, `lensq.answers`, `lensq.errors` and `lensq.v1`.
Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lensq.client import AsyncClient, Client
    from lensq.engine import Sampler
    from lensq.errors import LensqError
    from lensq.files import load, recommend_all
    from lensq.fitting import FitSettings, refit
    from lensq.fitting.measuring import evaluate, tune
    from lensq.ranking import RankingSettings
    from lensq.replaying import replay
    from lensq.store import Store

__all__ = [
    "AsyncClient",
    "Client",
    "FitSettings",
    "LensqError",
    "RankingSettings",
    "Sampler",
    "Store",
    "evaluate",
    "load",
    "recommend_all",
    "refit",
    "replay",
    "tune",
]

# Loaded on first use, so that a client does not wait for SciPy, nor a researcher for SQLAlchemy.
_HOMES = {
    "AsyncClient": "client",
    "Client": "client",
    "FitSettings": "fitting",
    "LensqError": "errors",
    "RankingSettings": "ranking",
    "Sampler": "engine",
    "Store": "store",
    "evaluate": "fitting.measuring",
    "load": "files",
    "recommend_all": "files",
    "refit": "fitting",
    "replay": "replaying",
    "tune": "fitting.measuring",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lensq' has no attribute {name!r}")
    return getattr(import_module(f"lensq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
