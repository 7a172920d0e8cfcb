"""Time every method and the classifier beside madmom, librosa and aubio, on one thread.

Each gets the same minute of decoded music, in turns, and its median round counts.
"""

import statistics
from functools import partial
from pathlib import Path

import support

from torchonset import classify, detect, list_methods

# Ours, what it is held against, and how many times as fast it is meant to be.
TARGETS = [
    ("learned", "librosa", 1.1),
    ("learned", "release", 1 / 0.6),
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
    ours = {name: partial(detect, method=name) for name in list_methods()} | {"classify": classify}
    parser = support.parser(__doc__, (*ours, *support.PEERS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--release", type=Path, help="a Python with an earlier torchonset, to time that too")
    arguments = parser.parse_args()
    samples = support.minute_of_music(arguments.data)
    ours = {name: function for name, function in ours.items() if name in arguments.only}
    peers = dict.fromkeys((name for name in support.PEERS if name in arguments.only), support.Peers())
    if arguments.release:
        peers["release"] = support.Peers(arguments.release)
    seconds: dict[str, list[float]] = {name: [] for name in (*ours, *peers)}
    for _ in range(arguments.rounds):
        for name, function in ours.items():
            function(samples[: support.RATE], support.RATE, device="cpu")  # loads it
            seconds[name].append(support.cpu_seconds(partial(function, samples, support.RATE, device="cpu")))
        for name, process in peers.items():
            process.run(name, samples[: support.RATE])
            seconds[name].append(process.run(name, samples)[1])
    speed = {name: len(samples) / support.RATE / statistics.median(each) for name, each in seconds.items()}
    support.print_table(["", "x real time"], [(name, round(value)) for name, value in speed.items()])
    support.print_table(
        ["ours", "against", "times as fast", "target"],
        (
            (f"`{one}`", other, f"{speed[one] / speed[other]:.2f}", f"{target:.2f}")
            for one, other, target in TARGETS
            if one in speed and other in speed
        ),
    )


if __name__ == "__main__":
    main()
