"""Length-squared sampling for recommendations and regression.

The public API is the names below, `lensq.algorithms`, `lensq.answers`, `lensq.errors` and `lensq.v1`.
Everything else may change.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lensq.admin import Admin
    from lensq.client import AsyncClient, Client
    from lensq.engine import Sampler
    from lensq.engine.bulk import recommend_all
    from lensq.errors import LensqError
    from lensq.evaluation.replaying import replay
    from lensq.evaluation.stored import evaluate, tune
    from lensq.files import load
    from lensq.fitting import FitSettings, refit
    from lensq.placements.saving import save_placement, save_rules
    from lensq.ranking import RankingSettings
    from lensq.store import Store
    from lensq.v1.tokens import user_token

__all__ = [
    "Admin",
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
    "save_placement",
    "save_rules",
    "tune",
    "user_token",
]

# Loaded on first use, so that a client does not wait for SciPy, nor a researcher for SQLAlchemy.
_HOMES = {
    "Admin": "admin",
    "AsyncClient": "client",
    "Client": "client",
    "FitSettings": "fitting",
    "LensqError": "errors",
    "RankingSettings": "ranking",
    "Sampler": "engine",
    "Store": "store",
    "evaluate": "evaluation.stored",
    "load": "files",
    "recommend_all": "engine.bulk",
    "refit": "fitting",
    "replay": "evaluation.replaying",
    "save_placement": "placements.saving",
    "save_rules": "placements.saving",
    "tune": "evaluation.stored",
    "user_token": "v1.tokens",
}
# The distribution lensq-client has these names alone.
_IN_CLIENT = ["AsyncClient", "Client", "LensqError", "user_token"]
if not TYPE_CHECKING and not find_spec("lensq.store"):
    __all__ = _IN_CLIENT


def __getattr__(name: str) -> Any:
    if name in _HOMES and name not in __all__:
        raise _not_in_client(name)
    if name not in _HOMES:
        raise AttributeError(f"module 'lensq' has no attribute {name!r}")
    return getattr(import_module(f"lensq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


def _not_in_client(name: str) -> ImportError:
    return ImportError(
        f"lensq.{name} is not part of lensq-client, which only calls a running sampler. Install the full "
        "lensq distribution in its place: pip uninstall lensq-client, then pip install /path/to/the/clone"
    )
