"""The Prometheus metrics say what the daemon has done, and how the stores stand."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from jma_ingest.operations.status.summary import Status, StoreStatus
from jma_ingest.pipeline.outcome import Outcome, State

_STORE_GAUGES: dict[str, tuple[str, Callable[[StoreStatus], int | None]]] = {
    "newest_timestamp_seconds": ("Time of the newest frame or run", lambda store: store.newest),
    "late": ("1 if the next delivery is overdue", lambda store: store.late),
    "error": ("1 if the store cannot be read", lambda store: bool(store.error)),
    "missing_slots": ("Frames or runs missing between the first and the newest", lambda store: store.missing),
    "missing_members": ("Members that the newest run lacks", lambda store: len(store.newest_lacks.members)),
    "incomplete": ("1 if the newest run that is due has less than usual", lambda store: store.incomplete),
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
        self.queued = Gauge("jma_ingest_queued_files", "Files waiting their turn", registry=registry)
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

    def render(self, status: Status | None, healthy: bool) -> bytes:
        """Return the metrics in Prometheus's text format, with those of the stores if there is a status."""
        self._healthy.set(healthy)
        text = generate_latest(self._registry)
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
        gauge = GaugeMetricFamily(
            "jma_ingest_unsettled_files", "Files that are not in a store", labels=["state"]
        )
        for state, files in self._status.files().items():
            gauge.add_metric([state], files.count)
        yield gauge
