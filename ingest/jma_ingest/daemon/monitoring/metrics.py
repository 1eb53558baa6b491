"""The Prometheus metrics say what the daemon has done, and how the stores and the disks stand."""

import math
from collections.abc import Callable, Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from jma_ingest.operations.status.disks import Disk
from jma_ingest.operations.status.summary import Status, StoreStatus
from jma_ingest.pipeline.outcome import Outcome, State

_STORE_GAUGES: dict[str, tuple[str, Callable[[StoreStatus], int | None]]] = {
    "newest_timestamp_seconds": ("Time of the newest frame or run", lambda store: store.newest),
    "late": ("1 if the next delivery is overdue", lambda store: store.late),
    "error": ("1 if the store cannot be read", lambda store: bool(store.error)),
    "missing_slots": ("Frames or runs missing between the first and the newest", lambda store: store.missing),
    "recent_missing_slots": ("Missing frames or runs that are recent", lambda store: store.recent_missing),
    "missing_members": ("Members that the newest run lacks", lambda store: len(store.newest_lacks.members)),
    "incomplete": ("1 if the newest run that is due has less than usual", lambda store: store.incomplete),
}
_DISK_GAUGES: dict[str, tuple[str, Callable[[Disk], int | None]]] = {
    "free_bytes": ("Space that is free, without what is reserved for root", lambda disk: disk.free_bytes),
    "size_bytes": ("Size of the file system", lambda disk: disk.total_bytes),
    "free_inodes": ("Inodes that are free", lambda disk: disk.free_inodes),
    "inodes": ("Inodes that the file system has in all", lambda disk: disk.total_inodes),
    "low": ("1 if the disk is low on space or inodes", lambda disk: None if disk.error else disk.is_low),
}


class Metrics:
    def __init__(self) -> None:
        registry = CollectorRegistry()
        self._registry = registry
        ProcessCollector(registry=registry)
        self._files = Counter(
            "jma_ingest_files", "Deliveries, by what became of them", ["state"], registry=registry
        )
        self._stored = Counter("jma_ingest_deliveries", "Deliveries stored", ["store"], registry=registry)
        self._seconds = Histogram(
            "jma_ingest_delivery_seconds",
            "From opening a delivery to its being durable",
            ["store"],
            registry=registry,
        )
        self.queued = Gauge(
            "jma_ingest_queued_files", "Files that are queued, in hand or blocked", registry=registry
        )
        self.count_backlog: Callable[[], float] = lambda: math.nan
        """This counts the queued files until the watcher gives `queued` a function that asks its lanes."""
        self.queued.set_function(lambda: self.count_backlog())
        self.arriving = Gauge(
            "jma_ingest_arriving_files", "Files that are not yet complete", registry=registry
        )
        self._healthy = Gauge("jma_ingest_healthy", "1 if /healthz has no complaint", registry=registry)
        # Start these counters at zero, so that the first such file shows as an increase.
        for state in (State.STORED, State.FAILED, State.INCOMPLETE):
            self._files.labels(state)

    def observe(self, outcome: Outcome) -> None:
        """Count what became of a file.

        A bundle's files come here one by one, so the bundle itself counts only for a fault of its own.
        """
        if outcome.members:
            for fault in outcome.members.failed:
                if fault.path == outcome.path:
                    self._files.labels(fault.state).inc()
            return
        self._files.labels(outcome.state).inc()
        for store in outcome.stored_in:
            self._stored.labels(store).inc()
            self._seconds.labels(store).observe(outcome.seconds)

    def render(self, status: Status | None, disks: Sequence[Disk], healthy: bool) -> bytes:
        """Return the metrics in Prometheus's text format, with those of the stores if there is a status."""
        self._healthy.set(healthy)
        text = generate_latest(self._registry) + generate_latest(_DiskCollector(disks))
        if status:
            text += generate_latest(_StatusCollector(status))
        return text


class _StatusCollector(Collector):
    """The collector presents one reading of the stores' status as gauges."""

    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for name, (description, read) in _STORE_GAUGES.items():
            gauge = GaugeMetricFamily(f"jma_ingest_store_{name}", description, labels=["store"])
            for store in self._status.stores:
                if (value := read(store)) is not None:
                    gauge.add_metric([store.store], value)
            yield gauge
        yield from self._product_gauges()
        gauge = GaugeMetricFamily(
            "jma_ingest_unsettled_files", "Files that are not in a store", labels=["state"]
        )
        for state, files in self._status.files().items():
            gauge.add_metric([state], files.count)
        yield gauge

    def _product_gauges(self) -> Iterator[GaugeMetricFamily]:
        """Yield the two gauges that also cover the selected products that have no store."""
        never_arrived = GaugeMetricFamily(
            "jma_ingest_store_never_arrived", "1 if a selected product has no store yet", labels=["store"]
        )
        scheduled = GaugeMetricFamily(
            "jma_ingest_store_scheduled", "1 if deliveries should be coming now", labels=["store"]
        )
        for store in self._status.stores:
            never_arrived.add_metric([store.store], False)
            if not store.error:
                scheduled.add_metric([store.store], store.next_due is not None)
        for product in self._status.never_arrived:
            never_arrived.add_metric([product.store], True)
            scheduled.add_metric([product.store], product.scheduled)
        yield never_arrived
        yield scheduled


class _DiskCollector(Collector):
    """The collector presents one reading of the disks as gauges."""

    def __init__(self, disks: Sequence[Disk]) -> None:
        self._disks = disks

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for name, (description, read) in _DISK_GAUGES.items():
            gauge = GaugeMetricFamily(f"jma_ingest_disk_{name}", description, labels=["disk"])
            for disk in self._disks:
                if (value := read(disk)) is not None:
                    gauge.add_metric([disk.disk], value)
            yield gauge
