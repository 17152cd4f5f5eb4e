"""What the benchmarks share: measuring sets, timing, and printing tables."""

import argparse
import hashlib
import os
import platform
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context, parent_process
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torchcp_noise as tn

METHODS = (
    "standard",
    "finite_sample",
    "finite_sample+",
    "simplified",
    "simplified+",
    "asymptotic",
    "asymptotic+",
    "label_conditional",
    "label_conditional+",
    "clarkson",
    "last_crossing",
    "descent",
    "descent_by_class",
)
CLEAN = "clean labels"


def positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def device(text: str) -> torch.device:
    try:
        return torch.empty(0, device=text).device
    except (RuntimeError, AssertionError, ImportError):
        raise argparse.ArgumentTypeError(f"there is no device {text!r} here") from None


def parser(module: str, description: str | None, data: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(f"python -m benchmarks.{module}", description=description)
    if data:
        result.add_argument("--data", type=Path, help="folder of the public files: docs/results.md")
    return result


@contextmanager
def quiet() -> Iterator[None]:
    """Sweeps go to sizes and noise models that warn, on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.SmallSampleWarning)
        warnings.simplefilter("ignore", tn.NoiseMismatchWarning)
        warnings.filterwarnings("ignore", "The sets mostly miss")
        yield


def warns(call: Callable[[], object]) -> bool:
    """Whether the call raises ``NoiseMismatchWarning``."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return any(found.category is tn.NoiseMismatchWarning for found in caught)


def measure(sets: Tensor, labels: Tensor) -> dict[str, float]:
    hits = sets.gather(1, labels[:, None])
    return {"coverage": hits.float().mean().item(), "size": sets.sum(1).float().mean().item()}


def compare(
    methods: Iterable[str],
    noise: tn.NoiseModel,
    calibration: tuple[Tensor, Tensor, Tensor],
    test: tuple[Tensor, Tensor],
    generator: torch.Generator,
    alpha: float = 0.1,
) -> dict[str, dict[str, float]]:
    """Coverage and size of each method, from (scores, noisy, clean) and (scores, clean)."""
    scores, noisy, clean = calibration
    results = {}
    for name in methods:
        labels, method = (clean, "standard") if name == CLEAN else (noisy, name)
        with quiet():
            found = tn.calibrate(
                scores, labels, noise, alpha=alpha, method=method, generator=generator
            )
        results[name] = measure(test[0] <= found.threshold, test[1])
    return results


def cached(folder: Path, key: object, compute: Callable[[], Tensor]) -> Tensor:
    """``compute()``, kept in the folder for the next run with the same ``key``."""
    path = folder / f"cache-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(compute(), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return torch.load(path, weights_only=True)


def timed(
    job: Callable[[], object], repeats: int, device: torch.device | None = None, warm: bool = True
) -> float:
    """Median seconds, after one run to ``warm`` up."""
    seconds = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        job()
        if device is not None and device.type != "cpu":
            getattr(torch, device.type).synchronize()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[warm:])


def end_with_parent() -> None:
    """Run in a worker, which would otherwise wait for ever once its benchmark is killed."""

    def watch() -> None:
        parent_process().join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start_worker() -> None:
    end_with_parent()
    torch.set_num_threads(1)


@contextmanager
def workers() -> Iterator[ProcessPoolExecutor]:
    """A process per core, each with one thread: small repetitions gain little from threads."""
    before = os.environ.get("OMP_NUM_THREADS")
    pool = ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn"), _start_worker)
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        os.environ.pop("OMP_NUM_THREADS")
        if before is not None:
            os.environ["OMP_NUM_THREADS"] = before


def repeat(job: Callable[[int], Any], times: int, pool: ProcessPoolExecutor) -> list[Any]:
    """``job(seed)`` for each seed."""
    return list(tqdm(pool.map(job, range(times)), total=times, leave=False, disable=None))


def mean_of(runs: Sequence[dict[str, dict[str, float]]], name: str, key: str) -> float:
    return statistics.fmean(run[name][key] for run in runs)


def cell(runs: Sequence[dict[str, dict[str, float]]], name: str) -> str:
    return f"{mean_of(runs, name, 'coverage'):.3f}, {mean_of(runs, name, 'size'):.2f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table that also reads well in a terminal."""
    cells = [list(header), *([str(item) for item in row] for row in rows)]
    widths = [max(3, *(len(row[i]) for row in cells)) for i in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines) + "\n"


def hardware(device: torch.device | None = None) -> str:
    if device is not None and device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    return f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}"
