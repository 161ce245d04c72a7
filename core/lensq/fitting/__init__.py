"""From a snapshot of the store to a published description."""

from lensq.fitting.description import Description, load_description, resume, roll_back
from lensq.fitting.refitting import refit
from lensq.fitting.settings import FitSettings, save_settings, saved_settings

__all__ = [
    "Description",
    "FitSettings",
    "load_description",
    "refit",
    "resume",
    "roll_back",
    "save_settings",
    "saved_settings",
]
