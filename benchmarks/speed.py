"""Time every method and the classifier beside madmom, librosa and aubio, on one thread.

Each gets the same minute of decoded music, in turns, and its median round counts.
"""

import statistics
from functools import partial

import support

from torchonset import classify, detect, list_methods

# Ours, what it is held against, and how many times as fast it is meant to be.
TARGETS = [
    ("learned", "librosa", 1),
    ("learned", "madmom cnn", 12),
    ("superflux", "madmom superflux", 8),
    ("complexflux", "madmom complexflux", 8),
    ("spectral-flux", "librosa", 1),
    ("fusion", "madmom cnn", 1.5),
    ("auditory-fusion", "madmom cnn", 1.5),
    ("learned-full", "madmom cnn", 0.5),
    ("classify", "superflux", 1),
]


def main() -> None:
    parser = support.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    samples, peers = support.minute_of_music(arguments.data), support.Peers()
    ours = {name: partial(detect, method=name) for name in list_methods()} | {"classify": classify}
    seconds: dict[str, list[float]] = {name: [] for name in (*ours, *support.PEERS)}
    for _ in range(arguments.rounds):
        for name, function in ours.items():
            function(samples[: support.RATE], support.RATE, device="cpu")  # loads it
            seconds[name].append(support.cpu_seconds(partial(function, samples, support.RATE, device="cpu")))
        for name in support.PEERS:
            peers.run(name, samples[: support.RATE])
            seconds[name].append(peers.run(name, samples)[1])
    speed = {name: len(samples) / support.RATE / statistics.median(each) for name, each in seconds.items()}
    support.print_table(["", "x real time"], [(name, round(value)) for name, value in speed.items()])
    support.print_table(
        ["ours", "against", "times as fast", "target"],
        [(f"`{a}`", b, f"{speed[a] / speed[b]:.1f}", f"{target:g}") for a, b, target in TARGETS],
    )


if __name__ == "__main__":
    main()
