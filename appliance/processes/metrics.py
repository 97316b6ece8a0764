"""Prometheus metrics over HTTP."""

import errno
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from cbfs.errors import ConflictError, InvalidError
from cbfs.metrics import Sample
from cbfs.transport.endpoint import format_address


class _Samples(Collector):
    def __init__(self, collect: Callable[[], Iterable[Sample]]) -> None:
        self._collect = collect

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for sample in self._collect():
            # Prometheus wants the suffix on a counter's samples, and not on their family.
            suffix = "_total" if sample.kind == "counter" else ""
            name = sample.name.removesuffix(suffix)
            if name not in families:
                families[name] = Metric(name, sample.help, sample.kind)
            families[name].add_sample(name + suffix, dict(sample.labels), sample.value)
        return families.values()


@contextmanager
def serving_metrics(address: tuple[str, int] | None, collect: Callable[[], Iterable[Sample]]) -> Iterator[int | None]:
    """Yields the port. `collect` is called in a thread of the HTTP server, once for each request."""
    if address is None:
        yield None
        return
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Samples(collect))
    try:
        server, thread = start_http_server(address[1], address[0], registry)
    except OSError as error:
        kind = ConflictError if error.errno == errno.EADDRINUSE else InvalidError
        raise kind(
            f"metrics: cannot listen on {format_address(*address)} ({error.strerror}); "
            'set the key `metrics` to another address, or to "off"'
        ) from None
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
