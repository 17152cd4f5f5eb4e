"""Time and peak memory beside TorchCP, MAPIE and the literal formulas, in one run."""

import statistics
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import torchcp_noise as tn
from tests import literal

from . import common, data, memory, peers
from .simulated_device import DEVICE, simulated_device

OURS = "torchcp_noise"
PEERS = {"TorchCP": peers.torchcp, "MAPIE": peers.mapie}


class Job(NamedTuple):
    rows: int
    classes: int
    step: str = "calibrate"
    score: str = "aps"
    dense: bool = False
    method: str = "asymptotic+"

    def noise(self) -> tn.NoiseModel:
        if self.dense:
            return data.random_noise(self.classes, 0)
        return tn.NoiseModel.randomized_response(self.classes, 0.2)

    def title(self) -> str:
        parts = [self.step, self.score.upper(), f"{self.rows:,} × {self.classes:,}"]
        return ", ".join(
            parts + ["dense T"] * self.dense + [self.method] * (self.method != "asymptotic+")
        )


def run(library: str, job: Job, device: torch.device, repeats: int) -> tuple[float, float] | None:
    """Median seconds and peak megabytes beyond the logits, or None if a peer is not installed."""
    warnings.simplefilter("ignore")
    logits, clean = data.simulated_logits(job.rows, job.classes, 0)
    noise = job.noise()
    # Predictions are timed with comparable sets: a peer calibrates on the clean labels for them.
    noisy = noise.corrupt(clean, data.seeded(1))
    labels = clean if library != OURS and job.step == "predict" else noisy
    logits, labels = logits.to(device), labels.to(device)
    if library == OURS:
        layer = tn.ConformalLayer(noise, score=job.score, method=job.method)
        calibrate, predict = lambda: layer.calibrate(logits, labels), lambda: layer(logits)
    else:
        try:
            calibrate, predict = PEERS[library](logits, labels, job.score)
        except ImportError:
            return None
    if job.step == "predict":
        calibrate()
    peak = memory.watch(device)
    return common.timed(predict if job.step == "predict" else calibrate, repeats, device), peak()


def against_peers(jobs: list[Job], device: torch.device, repeats: int, out: Path) -> str:
    results, known = {}, {}
    for job in jobs:
        results[job] = {OURS: memory.isolated(run, OURS, job, device, repeats)}
        blind = job._replace(dense=False, method="")  # The peers ignore the noise.
        if blind not in known:
            known[blind] = {p: memory.isolated(run, p, blind, device, repeats) for p in PEERS}
        results[job].update(known[blind])

    def cell(found: tuple[float, float] | None, ours: float | None = None) -> str:
        if found is None:
            return "not installed"
        ratio = f" ({found[0] / ours:.2g}×)" if ours else ""
        return f"{found[0]:.3f} s{ratio}, {found[1]:,.0f} MB"

    rows = [
        (job.title(), cell(found[OURS]), *(cell(found[p], found[OURS][0]) for p in PEERS))
        for job, found in results.items()
    ]
    plot(results, out / "speed.png")
    return common.table(["job", OURS, *(f"{p}, noise ignored" for p in PEERS)], rows)


def plot(results: dict[Job, dict[str, tuple[float, float] | None]], path: Path) -> None:
    figure = Figure((9, 5), layout="constrained")
    axes = figure.subplots()
    for offset, library in enumerate([OURS, *PEERS]):
        seconds = [(found[library] or [torch.nan])[0] for found in results.values()]
        places = [index + 0.27 * (offset - 1) for index in range(len(results))]
        axes.bar_label(axes.barh(places, seconds, 0.26, label=library), fmt="%.2g", size=8)
    axes.set_yticks(range(len(results)), [job.title() for job in results])
    axes.set(xscale="log", xlabel="seconds")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=110)


def against_formulas() -> str:
    logits, clean = data.simulated_logits(2_000, 10, 0)
    noise = tn.NoiseModel.randomized_response(10, 0.2)
    scores, noisy = tn.APS()(logits.double()), noise.corrupt(clean, data.seeded(1))
    arrays = scores.numpy(), noisy.numpy(), noise.inverse.numpy()
    delta = tn.FiniteSample().correction(noise, 2_000).item()
    slow = common.timed(lambda: literal.adaptive(*arrays, 0.1, delta), 1)
    fast = common.timed(lambda: tn.calibrate(scores, noisy, noise, method="finite_sample"), 5)
    return f"{fast:.4f} s, against {slow:.1f} s for the literal formulas ({slow / fast:,.0f}×)"


def solver(classes: int, device: torch.device, exact: bool) -> str:
    noise = tn.NoiseModel(
        data.random_noise(classes, 0).matrix.to(device if device.type == "cuda" else "cpu")
    )
    found = []
    seconds = common.timed(lambda: found.append(tn.FiniteSample().correction(noise, 10_000)), 1)
    if not exact:
        return f"{seconds:.2f} s"
    optimum = literal.delta_finite_sample(noise.inverse.cpu().numpy(), 10_000)
    return f"{seconds:.2f} s, {found[0].item() / optimum - 1:.3%} above the optimum"


def import_time() -> str:
    code = "import time, torch; t = time.time(); import torchcp_noise; print(time.time() - t)"
    runs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3)]
    return f"{statistics.median(runs):.2f} s"


def host_waits(job: Job) -> str:
    """Operations that would make the host wait for an accelerator, counted on a stand-in."""
    logits, clean = data.simulated_logits(job.rows, job.classes, 0)
    noise = job.noise()
    layer, noisy = tn.ConformalLayer(noise, method=job.method), noise.corrupt(clean)
    with simulated_device() as simulation:
        logits, noisy, counts = logits.to(DEVICE), noisy.to(DEVICE), []
        for call in (lambda: layer.calibrate(logits, noisy), lambda: layer(logits)):
            simulation.waits.clear()
            call()
            counts.append(simulation.waits.total())
    return "{} to calibrate, {} to predict".format(*counts)


def main() -> None:
    parser = common.parser("speed", __doc__)
    parser.add_argument("--device", choices=["cpu", "cuda", "mps"], default="cpu")
    parser.add_argument("--repeats", type=common.positive, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    arguments = parser.parse_args()
    device, repeats = torch.device(arguments.device), arguments.repeats
    if not getattr(torch, device.type).is_available():
        parser.error(f"there is no {device.type} device here")
    arguments.out.mkdir(parents=True, exist_ok=True)
    large, small = Job(5_000 if arguments.quick else 50_000, 1_000), Job(10_000, 10)
    jobs = [
        large,
        large._replace(dense=True),
        large._replace(method="last_crossing"),
        large._replace(step="predict"),
        large._replace(step="predict", score="lac"),
        small,
        small._replace(method="last_crossing"),
    ]
    report = f"{common.hardware(device)}\n\n{against_peers(jobs, device, repeats, arguments.out)}"
    print(report, flush=True)
    tenfold = [
        memory.isolated(run, OURS, Job(rows, 100), device, repeats)[0]
        for rows in (large.rows, 10 * large.rows)
    ]
    wide = memory.isolated(run, OURS, Job(500, 100_000), device, 1)
    rows = [
        ("`finite_sample`, 2,000 × 10", against_formulas()),
        ("δ_FS, dense T, K = 100", solver(100, device, exact=True)),
        ("δ_FS, dense T, K = 1,000", solver(1_000, device, exact=False)),
        (f"ten times {large.rows:,} rows, K = 100", f"{tenfold[1] / tenfold[0]:.1f}× the time"),
        ("calibrate, APS, 500 × 100,000", "{:.1f} s, {:,.0f} MB".format(*wide)),
        ("`import torchcp_noise` after torch", import_time()),
        *((f"host waits: {job.title()}", host_waits(job)) for job in (large, *jobs[-2:])),
    ]
    rest = common.table(["measurement", "result"], rows)
    print(rest)
    (arguments.out / "speed.md").write_text(f"{report}\n{rest}", encoding="utf-8")


if __name__ == "__main__":
    main()
