"""The jobs of the speed benchmark, and how one is timed."""

import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchcp_noise as tn
from torchcp_noise.devices import sorting, workers

from . import common, data, memory, peers

OURS, FLOOR = "torchcp_noise", "floor"
PEERS = {"TorchCP": peers.torchcp, "MAPIE": peers.mapie}


class Job(NamedTuple):
    rows: int
    classes: int
    step: str = "calibrate"
    score: str = "aps"
    dense: bool = False
    method: str = "asymptotic+"
    busy: bool = False
    groups: int = 0
    planned: bool = False  # Otherwise an audit is planned afresh each time.
    confidence: float | None = None
    budget: int = 200

    def calls_per_turn(self) -> int:
        return 1 if self.rows * self.classes > 10**6 else 10

    def noise(self) -> tn.NoiseModel:
        if self.dense:
            return data.random_noise(self.classes, 0)
        return tn.NoiseModel.randomized_response(self.classes, 0.2)

    def title(self) -> str:
        parts = [self.step, self.score.upper(), f"{self.rows:,} × {self.classes:,}"]
        parts += ["dense T"] * self.dense + [self.method] * (self.method != "asymptotic+")
        parts += [f"{self.budget:,} checks"] * (self.step == "report")
        parts += ["without its plan"] * self.planned + [f"{self.groups} groups"] * bool(self.groups)
        return ", ".join(
            parts + ["confidence"] * bool(self.confidence) + ["one core busy"] * self.busy
        )


def calls(job: Job, logits: Tensor, noisy: Tensor, clean: Tensor) -> peers.Calls:
    """This library's calls that calibrate, and then predict or report."""
    groups = torch.randint(job.groups, noisy.shape, device=noisy.device) if job.groups else None
    audited = job.method.startswith("audit")
    layer = tn.ConformalLayer(job.noise(), score=job.score, method=None if audited else job.method)

    def check() -> None:
        plan = tn.plan_audit(logits, noisy, budget=max(job.budget, 50 * job.groups))
        layer.noise = plan.complete(clean[plan.rows])
        layer.method, layer.confidence = job.method, job.confidence

    def calibrate() -> None:
        if audited and not job.planned:
            check()
        layer.calibrate(logits, None if audited else noisy, groups=groups)

    if job.planned:
        check()
    if job.step == "report":
        return check, lambda: layer.noise.report(logits)
    return calibrate, lambda: layer(logits, groups)


@contextmanager
def one_core_busy(wanted: bool) -> Iterator[None]:
    """Another process spins meanwhile, as a loader's worker would."""
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
    other = subprocess.Popen([sys.executable, "-c", spin if wanted else ""])
    try:
        yield
    finally:
        other.kill()
        other.wait()


def floor(logits: Tensor) -> None:
    """What APS cannot do without: a softmax and a sort of each row, on all threads."""

    def work(part: slice) -> None:
        sorting.sort_probabilities(logits[part].softmax(1), overwrite=True)

    workers.fill(work, workers.chunks_of(logits), logits)


def prepared(
    libraries: list[str], job: Job, device: torch.device
) -> dict[str, Callable[[], object]]:
    """The call that does the job in each library that is installed."""
    warnings.simplefilter("ignore")
    logits, clean = data.simulated_logits(job.rows, job.classes, 0)
    noisy = job.noise().corrupt(clean, data.seeded(1))
    logits, noisy, clean, found = logits.to(device), noisy.to(device), clean.to(device), {}
    for library in libraries:
        with suppress(ImportError):
            if library == OURS:
                calibrate, predict = calls(job, logits, noisy, clean)
            elif library == FLOOR:
                calibrate = predict = partial(floor, logits)
            else:
                # For comparable sets, a peer that is to predict calibrates on the clean labels.
                labels = clean if job.step == "predict" else noisy
                calibrate, predict = PEERS[library](logits, labels, job.score)
            if job.step != "calibrate":
                calibrate()
            found[library] = calibrate if job.step == "calibrate" else predict
    return found


def run(library: str, job: Job, device: torch.device, repeats: int) -> tuple[float, float]:
    """Median seconds, and peak megabytes beyond the logits. Memory needs a fresh process."""
    call, peak = prepared([library], job, device)[library], memory.watch(device)
    return common.timed(call, repeats * job.calls_per_turn(), device), peak()


def race(job: Job, device: torch.device, repeats: int) -> dict[str, float]:
    """Each library's median seconds. They take turns, so that a busy spell slows them all."""
    runners = prepared([OURS, *PEERS, FLOOR], job, device)
    seconds: dict[str, list[float]] = {library: [] for library in runners}
    with one_core_busy(job.busy):
        for turn in range(repeats):
            for library, call in runners.items():
                seconds[library].append(common.timed(call, job.calls_per_turn(), device, turn == 0))
    return {library: statistics.median(turns) for library, turns in seconds.items()}
