"""Every method on CIFAR-10 probabilities, with one human vote per image as the noisy label."""

from functools import partial
from pathlib import Path

import torch

import torchcp_noise as tn

from . import common, data

SIZES = (500, 2_000, 7_000)


def split(folder: Path, simulated: bool, rows: int, seed: int) -> dict[str, dict[str, float]]:
    probabilities, clean = data.real_probabilities(folder)
    generator = data.seeded(seed)
    if simulated:
        noise = tn.NoiseModel.two_level(10, 0.2, 0.8)
        noisy = noise.corrupt(clean, generator)
    else:
        votes = data.human_votes(folder)
        noise, noisy = data.average_noise(votes, clean), data.draw(votes, generator)
    scores = tn.APS()(probabilities, inputs="probabilities", generator=generator)
    seen, test = torch.randperm(len(clean), generator=generator).tensor_split([rows])
    calibration = scores[seen], noisy[seen], clean[seen]
    methods = (common.CLEAN, *common.METHODS)
    return common.compare(methods, noise, calibration, (scores[test], clean[test]), generator)


def main() -> None:
    parser = common.parser("cifar10h", __doc__, data=True)
    parser.add_argument("--splits", type=common.positive, default=50)
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error(data.SOURCES)
    data.real_probabilities(arguments.data), data.human_votes(arguments.data)
    print(f"APS, alpha = 0.1, {arguments.splits} splits. Each cell is coverage, then set size.\n")
    with common.workers() as pool:
        for title, simulated in (("human votes", False), ("two_level(10, 0.2, 0.8)", True)):
            job = partial(split, arguments.data, simulated)
            runs = [common.repeat(partial(job, rows), arguments.splits, pool) for rows in SIZES]
            rows = [(name, *(common.cell(run, name) for run in runs)) for name in runs[0][0]]
            print(common.table([title, *(f"n = {size:,}" for size in SIZES)], rows))


if __name__ == "__main__":
    main()
