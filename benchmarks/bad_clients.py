"""4 of 20 clients send their updates flipped and ten times as large, on MNIST stickers.

python benchmarks/bad_clients.py MNIST_FOLDER WORK_FOLDER [--strategy multikrum ...]
"""

from privacy import Stickers, arguments

STRATEGIES = ["fedavg", "multikrum", "fedtrimmedavg", "fedmedian", "bulyan", "krum"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--strategy", nargs="*", default=STRATEGIES)
    parser.add_argument("--model", default="geotrnet")
    given = parser.parse_args()
    stickers = Stickers(given.mnist, given.work)
    init, start = stickers.warm_start(given.model)
    everyone = [*init, "--clients", 20, "--clients-per-round", 20]
    clean = stickers.simulate(f"{given.model}-clean", *everyone)["test"]["char_accuracy"]
    print(f"{start['model']}: {start['test']['char_accuracy']:.2%} of characters at the start")
    print(f"no bad clients, default strategy: {clean:.2%}")
    for name in given.strategy:
        attack = ["--strategy", name, "--faulty-clients", 4, "--fault", "flip", "--fault-scale", 10]
        run = stickers.simulate(f"{given.model}-{name}", *everyone, *attack)
        accuracy = run["test"]["char_accuracy"]
        print(f"4 bad clients, {name}: {accuracy:.2%} ({100 * (accuracy - clean):+.2f} points)")


if __name__ == "__main__":
    main()
