"""Vital signs as Prometheus reads them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from voltroom.process.vitals import BOUNDS_S, METRICS, Durations, Vitals

_BOUNDS = [*map(str, BOUNDS_S), "+Inf"]


def exposition(services: Sequence[Vitals]) -> bytes:
    return generate_latest(_Collector(services))


class _Collector(Collector):
    def __init__(self, services: Sequence[Vitals]) -> None:
        self._services = services

    def collect(self) -> Iterable[Metric]:
        return [*self._families(), *PROCESS_COLLECTOR.collect()]

    def _families(self) -> Iterator[Metric]:
        for name, meaning in METRICS.items():
            named = f"voltroom_{name}", meaning
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            numbers = kind(*named, labels=["service"])
            histograms = HistogramMetricFamily(*named, labels=["service"])
            for each in self._services:
                if isinstance(value := each.metrics.get(name), Durations):
                    buckets = list(zip(_BOUNDS, accumulate(value.counts), strict=True))
                    histograms.add_metric([each.service], buckets, value.sum_s)
                elif value is not None:
                    numbers.add_metric([each.service], float(value))
            yield from (family for family in (numbers, histograms) if family.samples)
