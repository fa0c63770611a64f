"""The aggregators, by the names that `--strategy` takes."""

from fedocr.federation.server import optimizers, robust
from fedocr.federation.server.aggregator import Aggregator

STRATEGIES: dict[str, type[Aggregator]] = {
    "fedavg": Aggregator,
    "fedavgm": optimizers.FedAvgM,
    "fedprox": optimizers.FedProx,
    "fedadam": optimizers.FedAdam,
    "fedyogi": optimizers.FedYogi,
    "fedadagrad": optimizers.FedAdagrad,
    "fedmedian": robust.Median,
    "fedtrimmedavg": robust.TrimmedMean,
    "krum": robust.Krum,
    "multikrum": robust.MultiKrum,
    "bulyan": robust.Bulyan,
}
DEFAULT_STRATEGY = "fedavgm"
