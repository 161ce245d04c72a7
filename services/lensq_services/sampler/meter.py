"""Request counts and latencies, kept in shared memory so that one scrape covers every worker."""

import threading
from bisect import bisect_left
from collections.abc import Iterator
from ctypes import Array, c_double
from multiprocessing.sharedctypes import RawArray

import numpy as np
from grpc import StatusCode
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from lensq_services.sampler.methods import SERVICE

_BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_CODES = tuple(StatusCode)
_METHODS = [method.name for method in SERVICE.methods]

# Each worker writes only its own row: the description it serves, its calls in progress, then a block for
# each method. A block holds a count for each latency bucket, their total time, and a count for each code.
_DESCRIPTION, _IN_PROGRESS, _BLOCKS = range(3)
_SUM = len(_BOUNDS) + 1
_CODE_AT = {code: _SUM + 1 + at for at, code in enumerate(_CODES)}
_BLOCK = _SUM + 1 + len(_CODES)
_BLOCK_AT = {method: _BLOCKS + at * _BLOCK for at, method in enumerate(_METHODS)}
_ROW = _BLOCKS + len(_METHODS) * _BLOCK


class Meter:
    """Writes one worker's row. Its threads may share it."""

    def __init__(self, row: "Array[c_double]") -> None:
        self._cells = memoryview(row).cast("B").cast("d")
        self._lock = threading.Lock()

    @property
    def in_progress(self) -> float:
        return self._cells[_IN_PROGRESS]

    def begin(self) -> None:
        """Count a call as in progress until its `end`."""
        with self._lock:
            self._cells[_IN_PROGRESS] += 1

    def end(self, method: str, code: StatusCode, seconds: float) -> None:
        cells, block = self._cells, _BLOCK_AT[method]
        with self._lock:
            cells[_IN_PROGRESS] -= 1
            cells[block + bisect_left(_BOUNDS, seconds)] += 1
            cells[block + _SUM] += seconds
            cells[block + _CODE_AT[code]] += 1

    def serving(self, description: int | None) -> None:
        self._cells[_DESCRIPTION] = description or 0


class RequestMetrics(Collector):
    """Owns the rows, and adds them up at each scrape."""

    def __init__(self, workers: int) -> None:
        self.rows = [RawArray(c_double, _ROW) for _ in range(workers)]

    def collect(self) -> Iterator[Metric]:
        table = np.array([row[:] for row in self.rows])
        served = GaugeMetricFamily(
            "lensq_serving_description",
            "The description that a worker answers from; 0 if none.",
            labels=["worker"],
        )
        for worker, version in enumerate(table[:, _DESCRIPTION]):
            served.add_metric([str(worker)], version)

        requests = CounterMetricFamily(
            "lensq_requests", "Calls, by method and status.", labels=["method", "code"]
        )
        latency = HistogramMetricFamily("lensq_request_seconds", "Time to answer a call.", labels=["method"])
        bounds = [*(str(float(bound)) for bound in _BOUNDS), "+Inf"]
        for method, block in zip(_METHODS, table[:, _BLOCKS:].sum(axis=0).reshape(-1, _BLOCK), strict=True):
            latency.add_metric([method], list(zip(bounds, block[:_SUM].cumsum(), strict=True)), block[_SUM])
            for code, at in _CODE_AT.items():
                if block[at] or code is StatusCode.OK:
                    requests.add_metric([method, code.name], block[at])
        busy = GaugeMetricFamily(
            "lensq_requests_in_progress", "Calls running or waiting.", table[:, _IN_PROGRESS].sum()
        )
        yield from (served, requests, latency, busy)
