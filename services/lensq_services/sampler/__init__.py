"""The sampler, over gRPC and HTTP: a thin shell over `lensq.engine.Sampler`."""

from lensq_services.sampler.service import run_sampler
from lensq_services.settings import SamplerSettings

__all__ = ["SamplerSettings", "run_sampler"]
