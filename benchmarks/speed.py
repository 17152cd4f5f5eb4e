"""Time and peak memory beside TorchCP, MAPIE and the literal formulas, in one run."""

import statistics
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcp_noise as tn
from tests import literal
from torchcp_noise.devices import backend, sorting, workers

from . import common, data, memory, peers
from .simulated_device import DEVICE, simulated_device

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

    def noise(self) -> tn.NoiseModel:
        if self.dense:
            return data.random_noise(self.classes, 0)
        return tn.NoiseModel.randomized_response(self.classes, 0.2)

    def title(self) -> str:
        parts = [self.step, self.score.upper(), f"{self.rows:,} × {self.classes:,}"]
        parts += ["dense T"] * self.dense + [self.method] * (self.method != "asymptotic+")
        return ", ".join(parts + ["one core busy"] * self.busy)


def calls(job: Job, logits: Tensor, noisy: Tensor, clean: Tensor) -> peers.Calls:
    """This library's calls that calibrate and predict. An audit is planned afresh each time."""
    groups = torch.randint(job.groups, noisy.shape, device=noisy.device) if job.groups else None
    audited = job.method == "audit"
    layer = tn.ConformalLayer(job.noise(), score=job.score, method=None if audited else job.method)

    def calibrate() -> None:
        if audited:
            plan = tn.plan_audit(logits, noisy, budget=max(200, 50 * job.groups))
            layer.noise = plan.complete(clean[plan.rows])
        layer.calibrate(logits, None if audited else noisy, groups=groups)

    return calibrate, lambda: layer(logits, groups)


@contextmanager
def one_core_busy(wanted: bool) -> Iterator[None]:
    """Another process spins meanwhile, as a loader's worker would."""
    other = subprocess.Popen([sys.executable, "-c", "while True: pass" if wanted else ""])
    try:
        yield
    finally:
        other.kill()
        other.wait()


def floor(logits: Tensor) -> None:
    """What APS cannot do without: a softmax and a sort of each row, on all threads."""
    parts = backend.chunks(*logits.shape, logits.device)
    workers.fill(lambda part: sorting.sort_values(logits[part].softmax(1)), parts, logits)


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
        calibrate, predict = calls(job, logits, labels, clean.to(device))
    elif library == FLOOR:
        calibrate = predict = partial(floor, logits)
    else:
        try:
            calibrate, predict = PEERS[library](logits, labels, job.score)
        except ImportError:
            return None
    if job.step == "predict":
        calibrate()
    peak = memory.watch(device)
    repeats *= 1 if logits.numel() > 10**6 else 10
    with one_core_busy(job.busy):
        return common.timed(
            predict if job.step == "predict" else calibrate, repeats, device
        ), peak()


def against_peers(jobs: list[Job], device: torch.device, repeats: int, out: Path) -> str:
    results, known = {}, {}
    for job in jobs:
        results[job] = {OURS: memory.isolated(run, OURS, job, device, repeats)}
        blind = job._replace(dense=False, method="")  # The peers ignore the noise.
        if blind not in known:
            known[blind] = {
                p: memory.isolated(run, p, blind, device, repeats) for p in (*PEERS, FLOOR)
            }
        results[job].update(known[blind])

    def cell(found: tuple[float, float] | None, ours: float | None = None) -> str:
        if found is None:
            return "not installed"
        ratio = f" ({found[0] / ours:.3g}×)" if ours else ""
        return f"{found[0]:.3f} s{ratio}, {found[1]:,.0f} MB"

    rows = [
        (
            job.title(),
            cell(found[OURS]),
            *(cell(found[p], found[OURS][0]) for p in PEERS),
            f"{found[FLOOR][0] / found[OURS][0]:.0%}" if job.score == "aps" else "",
        )
        for job, found in results.items()
    ]
    plot(results, out / "speed.png")
    return common.table(
        ["job", OURS, *(f"{p}, noise ignored" for p in PEERS), "share of the floor"], rows
    )


def plot(results: dict[Job, dict[str, tuple[float, float] | None]], path: Path) -> None:
    figure = Figure((9, 7), layout="constrained")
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


def host_waits(job: Job) -> list[str]:
    """The host's waits and the kernel launches on a stand-in, to calibrate and to predict."""
    logits, clean = data.simulated_logits(job.rows, job.classes, 0)
    noisy, counts = job.noise().corrupt(clean), []
    with simulated_device() as simulation:
        for call in calls(job, logits.to(DEVICE), noisy.to(DEVICE), clean.to(DEVICE)):
            simulation.waits.clear()
            simulation.launches = 0
            call()
            counts.append(f"{simulation.waits.total()}, {simulation.launches:,}")
    return counts


def growth(rows: int, device: torch.device, repeats: int) -> str:
    """Time and memory at ten times the rows, and the time that a thousand groups take."""
    table, base = [], Job(rows, 100)
    for method, groups in (
        ("asymptotic+", 0),
        ("audit", 0),
        ("descent", 0),
        ("descent_by_class", 0),
        ("last_crossing", 100),
    ):
        jobs = [
            base._replace(rows=size, method=method, groups=groups) for size in (rows, 10 * rows)
        ]
        few, many = (memory.isolated(run, OURS, job, device, repeats) for job in jobs)
        cells = ["{:.3f} s, {:,.0f} MB".format(*found) for found in (few, many)]
        ratios = f"{many[0] / few[0]:.1f}×, {many[1] / max(few[1], 1):.1f}×"
        table.append((method + ", 100 groups" * bool(groups), *cells, ratios))
    report = common.table(
        ["K = 100", f"{rows:,} rows", f"{10 * rows:,} rows", "time, memory"], table
    )
    table = []
    for method in ("standard", "last_crossing", "audit"):
        jobs = [Job(100_000, 10, method=method, groups=groups) for groups in (0, 1, 1_000)]
        seconds = [run(OURS, job, device, repeats)[0] for job in jobs]
        table.append(
            (method, *(f"{1e3 * x:.0f} ms" for x in seconds), f"{seconds[2] / seconds[1]:.1f}×")
        )
    header = ["100,000 × 10", "no groups", "one group", "1,000 groups", "1,000 over one"]
    return f"{report}\n{common.table(header, table)}"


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
        large._replace(busy=True),
        large._replace(method="last_crossing"),
        large._replace(method="descent"),
        large._replace(dense=True),
        large._replace(method="audit"),
        large._replace(step="predict"),
        large._replace(step="predict", score="lac"),
        small,
        small._replace(method="last_crossing"),
    ]
    report = f"{common.hardware(device)}\n\n{against_peers(jobs, device, repeats, arguments.out)}"
    print(report, flush=True)
    wide = memory.isolated(run, OURS, Job(500, 100_000), device, 1)
    rows = [
        ("`finite_sample`, 2,000 × 10", against_formulas()),
        ("δ_FS, dense T, K = 100", solver(100, device, exact=True)),
        ("δ_FS, dense T, K = 1,000", solver(1_000, device, exact=False)),
        ("calibrate, APS, 500 × 100,000", "{:.1f} s, {:,.0f} MB".format(*wide)),
        ("`import torchcp_noise` after torch", import_time()),
    ]
    rest = common.table(["measurement", "result"], rows)
    others = ("last_crossing", "descent", "descent_by_class", "audit")
    counted = [
        large,
        small,
        small._replace(dense=True),
        *(small._replace(method=m) for m in others),
    ]
    header = ["host waits, kernel launches", "to calibrate", "to predict"]
    rest += "\n" + common.table(header, [(job.title(), *host_waits(job)) for job in counted])
    rest += "\n" + growth(large.rows, device, repeats)
    print(rest)
    (arguments.out / "speed.md").write_text(f"{report}\n{rest}", encoding="utf-8")


if __name__ == "__main__":
    main()
