"""The state of a solve as Ray metrics. Prometheus shows each with the prefix `ray_`."""

import math

from ray.util.metrics import Gauge

from sossdp_ray.search.records import Progress

DESCRIPTIONS = {
    "upper_bound": "Cost of the best clustering found",
    "lower_bound": "Proved lower bound on the cost of any clustering",
    "gap": "(upper bound - lower bound) / upper bound",
    "open_nodes": "Nodes and subsets that are queued or running",
    "busy_workers": "Workers that have a node or subset",
}


class Metrics:
    def __init__(self, solve: str) -> None:
        self._gauges = {
            name: Gauge(f"sossdp_{name}", text, ("solve",)).set_default_tags({"solve": solve})
            for name, text in DESCRIPTIONS.items()
        }

    def publish(self, progress: Progress) -> None:
        for name, gauge in self._gauges.items():
            if math.isfinite(value := getattr(progress, name)):
                gauge.set(float(value))  # type: ignore[attr-defined]
