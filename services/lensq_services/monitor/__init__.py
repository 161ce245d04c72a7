"""Serves the metrics and the health probes over HTTP."""

from lensq_services.monitor.site import serve_monitor

__all__ = ["serve_monitor"]
