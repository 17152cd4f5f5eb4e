"""The same jobs under this checkout and another, such as the last release, taking turns."""

import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from multiprocessing import get_context
from pathlib import Path

import torch

from . import common, memory
from .jobs import OURS, Job, prepared


@lru_cache(maxsize=1)
def _call(job: Job, device: torch.device) -> tuple[Callable[[], object], Callable[[], float]]:
    return prepared([OURS], job, device)[OURS], memory.watch(device)


def _turn(job: Job, device: torch.device, warm: bool) -> tuple[float, float]:
    call, peak = _call(job, device)
    return common.timed(call, job.calls_per_turn(), device, warm), peak()


@contextmanager
def _process(checkout: Path) -> Iterator[ProcessPoolExecutor]:
    """A process that has these benchmarks, and that checkout's package."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), common.end_with_parent) as pool,
    ):
        Path(folder, OURS).symlink_to(checkout.resolve() / OURS)
        sys.path.insert(0, folder)
        try:
            pool.submit(int).result()
        finally:
            sys.path.remove(folder)
        yield pool


def compare(jobs: list[Job], other: Path, device: torch.device, repeats: int) -> str:
    rows = []
    for job in jobs:
        with _process(Path(__file__).parents[1]) as ours, _process(other) as theirs:
            turns = [
                [x.submit(_turn, job, device, i == 0).result() for x in (ours, theirs)]
                for i in range(repeats)
            ]
        sides = zip(*turns, strict=True)
        cells = (
            f"{statistics.median(x[0] for x in own):.3f} s, {own[-1][1]:,.0f} MB" for own in sides
        )
        rows.append(
            [job.title(), *cells, f"{statistics.median(b[0] / a[0] for a, b in turns):.2f}×"]
        )
    return common.table(["job", "this checkout", "the other", "speed-up"], rows)
