"""Every method on CIFAR-10 probabilities, with one human vote per image as the noisy label."""

from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcp_noise as tn
from torchcp_noise import plots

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


def figure(folder: Path, path: Path) -> None:
    """Why the sets shrink, and by how much, on one split with two-level noise."""
    probabilities, clean = data.real_probabilities(folder)
    noise, generator = tn.NoiseModel.two_level(10, 0.2, 0.8), data.seeded(0)
    scores = tn.APS()(probabilities, inputs="probabilities", generator=generator)
    seen, test = torch.randperm(len(clean), generator=generator).tensor_split([2_000])
    problem, sets = (scores[seen], noise.corrupt(clean[seen], generator), noise), {}
    for method in ("asymptotic+", "standard"):
        found = tn.calibrate(*problem, method=method, generator=data.seeded(1))
        sets[method] = scores[test] <= found.threshold
    picture = Figure((10, 3.2), layout="constrained")
    left, right = picture.subplots(1, 2)
    plots.plot_cdf(*problem, generator=data.seeded(1), ax=left)
    plots.plot_set_sizes(sets, ax=right)
    picture.savefig(path, dpi=200)


def main() -> None:
    parser = common.parser("cifar10h", __doc__, data=True)
    parser.add_argument("--splits", type=common.positive, default=50)
    parser.add_argument("--figure", type=Path, help="draw the README's figure here, and stop")
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error(data.SOURCES)
    if arguments.figure:
        return figure(arguments.data, arguments.figure)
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
