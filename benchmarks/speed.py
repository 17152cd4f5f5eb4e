"""Time and peak memory beside TorchCP, MAPIE and the literal formulas, in one run."""

import cProfile
import pstats
import statistics
import subprocess
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcp_noise as tn
from tests import literal

from . import calls as audit_calls
from . import common, data, memory, releases
from .jobs import FLOOR, OURS, PEERS, Job, calls, prepared, race, run
from .simulated_device import DEVICE, simulated_device

SMALL = Job(10_000, 10)


def main_jobs(large: Job) -> list[Job]:
    return [
        large,
        large._replace(busy=True),
        large._replace(method="last_crossing"),
        large._replace(method="descent"),
        large._replace(dense=True),
        large._replace(method="audit"),
        large._replace(method="audit", confidence=0.95),
        large._replace(method="audit_by_class", confidence=0.95),
        large._replace(method="descent_by_class"),
        large._replace(method="descent", dense=True),
        large._replace(step="predict"),
        large._replace(step="predict", score="lac"),
        SMALL,
        SMALL._replace(method="last_crossing"),
    ]


def against_checkout(large: Job, other: Path | None, device: torch.device, repeats: int) -> str:
    if other is None:
        return ""
    jobs = [job for job in main_jobs(large) if not job.busy]
    jobs.append(large._replace(step="report", method="audit", budget=large.rows // 10))
    return releases.compare(jobs, other, device, repeats)


def against_peers(large: Job, device: torch.device, repeats: int, out: Path) -> str:
    results = {job: memory.isolated(race, job, device, repeats) for job in main_jobs(large)}
    peaks = {}

    def cell(library: str, job: Job) -> str:
        if library not in (seconds := results[job]):
            return "not installed"
        # The peers ignore the noise, so their memory is the same whatever it is.
        blind = job._replace(dense=False, method="", busy=False, confidence=None)
        key = library, job if library == OURS else blind
        if key not in peaks:
            peaks[key] = memory.isolated(run, *key, device, 1)[1]
        ratio = "" if library == OURS else f" ({seconds[library] / seconds[OURS]:.3g}×)"
        return f"{seconds[library]:.3f} s{ratio}, {peaks[key]:,.0f} MB"

    rows = [
        (
            job.title(),
            *(cell(library, job) for library in (OURS, *PEERS)),
            f"{seconds[FLOOR] / seconds[OURS]:.0%}" if job.score == "aps" else "",
        )
        for job, seconds in results.items()
    ]
    plot(results, out / "speed.png")
    header = ["job", OURS, *(f"{peer}, noise ignored" for peer in PEERS), "share of the floor"]
    return common.table(header, rows)


def plot(results: dict[Job, dict[str, float]], path: Path) -> None:
    figure = Figure((9, 7), layout="constrained")
    axes = figure.subplots()
    for offset, library in enumerate([OURS, *PEERS]):
        seconds = [found.get(library, torch.nan) for found in results.values()]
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
    with simulated_device() as simulation, common.quiet():
        for call in calls(job, logits.to(DEVICE), noisy.to(DEVICE), clean.to(DEVICE)):
            counts.append(simulation.cost_of(call))
    return counts


def waits(large: Job) -> str:
    methods = ("last_crossing", "descent", "descent_by_class", "audit")
    jobs = [
        large,
        SMALL,
        *(SMALL._replace(method=method) for method in methods),
        SMALL._replace(method="audit", planned=True),
        *(SMALL._replace(method=x, confidence=0.95) for x in ("audit", "audit_by_class")),
        *(SMALL._replace(method=method, dense=True) for method in (SMALL.method, *methods[:2])),
        SMALL._replace(method="last_crossing", groups=5),
    ]
    header = ["host waits, kernel launches", "to calibrate", "to predict"]
    return common.table(header, [(job.title(), *host_waits(job)) for job in jobs])


def growth(rows: int, device: torch.device, repeats: int) -> str:
    """Time and memory at ten times the rows."""
    base, table = Job(rows, 100), []
    for job in (
        base,
        base._replace(method="audit"),
        base._replace(method="descent"),
        base._replace(method="descent", dense=True),
        base._replace(method="descent_by_class"),
        base._replace(method="last_crossing", groups=100),
    ):
        sized = job, job._replace(rows=10 * rows)
        few, many = (memory.isolated(run, OURS, one, device, repeats) for one in sized)
        cells = ["{:.3f} s, {:,.0f} MB".format(*found) for found in (few, many)]
        ratios = f"{many[0] / few[0]:.1f}×, {many[1] / max(few[1], 1):.1f}×"
        table.append((job.title(), *cells, ratios))
    return common.table(["job", "these rows", "ten times the rows", "time, memory"], table)


def many_groups(device: torch.device, repeats: int) -> str:
    table = []
    for method in ("standard", "last_crossing", "audit"):
        jobs = [Job(100_000, 10, method=method, groups=groups) for groups in (0, 1, 1_000)]
        seconds = [run(OURS, job, device, repeats)[0] for job in jobs]
        cells = [f"{1e3 * x:.0f} ms" for x in seconds]
        table.append((method, *cells, f"{seconds[2] / seconds[1]:.1f}×"))
    header = ["100,000 × 10", "no groups", "one group", "1,000 groups", "1,000 over one"]
    return common.table(header, table)


def hot_spots(job: Job) -> tuple[str, str, str]:
    """The calls that take most of a job's time on one thread."""
    torch.set_num_threads(1)
    call, profiler = prepared([OURS], job, torch.device("cpu"))[OURS], cProfile.Profile()
    call()
    profiler.runcall(call)
    stats = pstats.Stats(profiler)
    largest = sorted(stats.stats.items(), key=lambda item: -item[1][2])[:6]
    # A built-in is listed as "<method 'sort' of ...>" or as "<built-in method torch.mm>".
    names = [
        key[2].split("'")[1] if "'" in key[2] else key[2].split(".")[-1].strip(">")
        for key, _ in largest
    ]
    shares = [
        f"`{name}` {x[2] / stats.total_tt:.0%}" for name, (_, x) in zip(names, largest, strict=True)
    ]
    return job.title(), f"{stats.total_tt:.3f} s", ", ".join(shares)


def profile(large: Job) -> str:
    jobs = [large, large._replace(method="descent"), large._replace(dense=True)]
    rows = [
        memory.isolated(hot_spots, job) for job in (*jobs, large._replace(step="predict"), SMALL)
    ]
    return common.table(["job", "one thread", "largest calls"], rows)


def parts(device: torch.device) -> str:
    wide = memory.isolated(run, OURS, Job(500, 100_000), device, 1)
    rows = [
        ("`finite_sample`, 2,000 × 10", against_formulas()),
        ("δ_FS, dense T, K = 100", solver(100, device, exact=True)),
        ("δ_FS, dense T, K = 1,000", solver(1_000, device, exact=False)),
        ("calibrate, APS, 500 × 100,000", "{:.1f} s, {:,.0f} MB".format(*wide)),
        ("`import torchcp_noise` after torch", import_time()),
    ]
    return common.table(["measurement", "result"], rows)


def main() -> None:
    tables = {
        "peers": lambda: against_peers(large, device, repeats, arguments.out),
        "checkout": lambda: against_checkout(large, arguments.against, device, repeats),
        "calls": lambda: audit_calls.table(large.rows, device, repeats),
        "profile": lambda: profile(large),
        "growth": lambda: growth(large.rows, device, repeats),
        "groups": lambda: many_groups(device, repeats),
        "parts": lambda: parts(device),
        "waits": lambda: waits(large),
    }
    parser = common.parser("speed", __doc__)
    parser.add_argument("--device", choices=["cpu", "cuda", "mps"], default="cpu")
    parser.add_argument("--repeats", type=common.positive, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--against", type=Path, help="another checkout, such as the last release")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    arguments = parser.parse_args()
    device, repeats = torch.device(arguments.device), arguments.repeats
    if not getattr(torch, device.type).is_available():
        parser.error(f"there is no {device.type} device here")
    arguments.out.mkdir(parents=True, exist_ok=True)
    large = Job(5_000 if arguments.quick else 50_000, 1_000)
    report = [common.hardware(device) + "\n"]
    print(report[0], flush=True)
    for name in arguments.tables:
        report.append(tables[name]())
        print(report[-1], flush=True)
        (arguments.out / "speed.md").write_text("\n".join(report), encoding="utf-8")


if __name__ == "__main__":
    main()
