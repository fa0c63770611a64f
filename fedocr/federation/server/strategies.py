"""The aggregators, by the names that `--strategy` takes."""

from fedocr.core.registry import load_class
from fedocr.federation.server.aggregator import Aggregator

REGISTERED = {
    "fedavg": "aggregator:Aggregator",
    "fedavgm": "optimizers:FedAvgM",
    "fedprox": "optimizers:FedProx",
    "fedadam": "optimizers:FedAdam",
    "fedyogi": "optimizers:FedYogi",
    "fedadagrad": "optimizers:FedAdagrad",
    "fedmedian": "robust:Median",
    "fedtrimmedavg": "robust:TrimmedMean",
    "krum": "robust:Krum",
    "multikrum": "robust:MultiKrum",
    "bulyan": "robust:Bulyan",
}
STRATEGIES: dict[str, type[Aggregator]] = {
    name: load_class(__package__, place) for name, place in REGISTERED.items()
}
DEFAULT_STRATEGY = "fedavgm"
