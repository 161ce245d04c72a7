"""What operators look at: metrics, probes and the dashboard, over HTTP."""

from lensq_services.monitor.site import start_monitor

__all__ = ["start_monitor"]
