"""Serves the metrics, the health probes and the dashboard over HTTP."""

from lensq_services.monitor.site import serve_monitor

__all__ = ["serve_monitor"]
