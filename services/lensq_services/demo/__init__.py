"""The demo: the whole loop on generated films."""

from lensq_services.demo.tour import feed_kafka, run_demo

__all__ = ["feed_kafka", "run_demo"]
