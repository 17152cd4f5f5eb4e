"""What can be checked of accelerators without one."""

import shutil
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode

import torchcp_noise as tn
from benchmarks.simulated_device import DEVICE, simulated_device
from tests.helpers import METHODS, QUICK, noisy_problem, random_noise, seeded
from torchcp_noise.bounds import bridge
from torchcp_noise.devices import backend
from torchcp_noise.evidence.histogram import Histogram

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(900, noise=random_noise(4, 0, 0.1))
SCORES = ["aps", "lac", "raps", "saps", "margin"]
EVERY_METHOD = [*METHODS, tn.FiniteSample(solver="torch"), tn.Asymptotic(steps=9, grid="uniform")]

OLD_TORCH = torch.__version__ < "2.5"
fake_cuda = pytest.mark.skipif(OLD_TORCH, reason="torch 2.4 wants a driver for fake CUDA tensors")


def calibrated(method="last_crossing", logits=LOGITS, noise=NOISE, **options):
    method = QUICK if str(method).startswith("asymptotic") else method
    layer = tn.ConformalLayer(noise, alpha=0.3, method=method, generator=seeded(0), **options)
    layer.calibrate(logits, NOISY)
    return layer


@pytest.mark.parametrize("method", EVERY_METHOD, ids=str)
@pytest.mark.parametrize("uniform", [False, True])
def test_no_result_depends_on_the_default_device_or_dtype(method, uniform):
    def run():
        maker = tn.NoiseModel.randomized_response if uniform else tn.NoiseModel.two_level
        layer = calibrated(method, noise=maker(4, 0.05, *[0.5] * (not uniform)))
        layer.load_state_dict(layer.state_dict())
        return layer.calibration.correction, layer(LOGITS)

    expected = run()
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.device("meta"):
            found = run()
    finally:
        torch.set_default_dtype(torch.float32)
    assert found[0].equal(expected[0])
    assert found[1].equal(expected[1])


def test_the_rest_of_the_library_ignores_the_default_device():
    from torchcp_noise.metrics import CleanCoverage, SizeStratifiedCoverage

    metrics = CleanCoverage(NOISE), SizeStratifiedCoverage()
    with torch.device("meta"):
        results = [
            calibrated(bins=777).p_values(LOGITS),
            calibrated("asymptotic+", bins=778)(LOGITS.tolist()),
            NOISE.corrupt(CLEAN.tolist()),
            tn.NoiseModel.label_privacy(3, 1.0).inverse,
            tn.NoiseModel.from_pairs(clean=CLEAN, noisy=NOISY, num_classes=4).matrix,
            *(metric(LOGITS > 0, NOISY) for metric in metrics),
        ]
        assert tn.required_samples(NOISE, confidence=0.9, margin=0.03) > 100
    assert {result.device.type for result in results} == {"cpu"}


@pytest.mark.parametrize("method", EVERY_METHOD, ids=str)
def test_a_device_gives_the_cpus_threshold(method, device):
    found = calibrated(method, LOGITS.to(device)).calibration.threshold
    assert torch.allclose(found.cpu(), calibrated(method).calibration.threshold, atol=1e-6)


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("method", ["last_crossing", "label_conditional"])
@fake_cuda
def test_forward_traces_on_fake_cuda_tensors(score, method):
    layer = calibrated(method, score=score, allow_empty=False)
    layer.generator = None
    with FakeTensorMode(allow_non_fake_inputs=True):
        sets = layer.to("cuda")(torch.empty(70, 4, 5, device="cuda"))
    assert (sets.device.type, sets.shape, sets.dtype) == ("cuda", (70, 4, 5), torch.bool)


@pytest.mark.parametrize("classes", [4, 40])
@pytest.mark.parametrize("dense", [False, True])
@fake_cuda
def test_the_hot_kernels_trace_on_fake_cuda_tensors(classes, dense):
    noise = random_noise(classes, 0) if dense else tn.NoiseModel.randomized_response(classes, 0.1)
    with FakeTensorMode(allow_non_fake_inputs=True):
        scores = tn.APS()(torch.empty(70, classes, device="cuda"))
        labels = torch.empty(70, dtype=torch.long, device="cuda")
        channel = noise.channel.to(scores.device)
        histogram = Histogram(256, channel, scores.device)
        histogram.add(scores, labels)
        grid = bridge.quantile_grid(scores[:, 0], 16)
        maxima = bridge.extremes(bridge.covariance(scores, labels, channel, grid), 100, 1, None)
        assert histogram.profile()[0].device.type == maxima.device.type == "cuda"


@pytest.mark.parametrize("score", SCORES)
def test_prediction_never_makes_the_host_wait(score):
    with simulated_device() as simulation:
        logits = LOGITS.to(DEVICE)
        layer = calibrated(logits=logits, score=score, allow_empty=False)
        layer.generator = None
        simulation.waits.clear()
        layer(logits), layer.p_values(logits)
    assert not simulation.waits


@pytest.mark.parametrize("method", ["asymptotic+", "last_crossing", "descent", "standard", "audit"])
@pytest.mark.parametrize("dense", [False, True])
def test_a_calibration_makes_the_host_wait_a_few_times(method, dense):
    logits, labels, clean, noise = noisy_problem(900, noise=NOISE if dense else None)
    with simulated_device() as simulation:
        logits, labels = logits.to(DEVICE), labels.to(DEVICE)
        if method == "audit":
            plan = tn.plan_audit(logits, labels, budget=200)
            noise, labels, method = plan.complete(clean[plan.rows.cpu()]), None, None
        simulation.waits.clear()
        tn.ConformalLayer(noise, method=method).calibrate(logits, labels)
    assert 0 < simulation.waits.total() <= 8


@pytest.mark.parametrize("score", ["aps", lambda logits: -logits @ logits.new_ones(4).diag()])
def test_autocast_does_not_move_the_threshold(score, device):
    logits = LOGITS.to(device)
    expected = calibrated(QUICK, logits, score=score)
    with torch.autocast(device.type if device.type != "meta" else "cpu", torch.bfloat16):
        found = calibrated(QUICK, logits, score=score)
        sets = found(logits)
    assert found.calibration.correction == expected.calibration.correction
    assert sets.equal(expected(logits))


def test_low_precision_matmul_does_not_move_the_threshold(device):
    expected = calibrated(QUICK, LOGITS.to(device)).calibration
    torch.set_float32_matmul_precision("medium")
    try:
        found = calibrated(QUICK, LOGITS.to(device)).calibration
    finally:
        torch.set_float32_matmul_precision("highest")
    assert found.correction.item() == pytest.approx(expected.correction.item(), rel=1e-6)


DETERMINISTIC_SCORES = [tn.APS(randomized=False), "lac", tn.RAPS(randomized=False), torch.neg]


@pytest.mark.parametrize("score", [*DETERMINISTIC_SCORES, "aps"])
def test_a_calibrated_layer_exports_with_a_dynamic_batch(score):
    model = nn.Sequential(nn.Identity(), calibrated(score=score, allow_empty=False))
    model[1].generator = None
    dynamic = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (LOGITS[:8],), dynamic_shapes=dynamic).module()
    for rows in (3, 900):
        torch.manual_seed(0)
        expected = model(LOGITS[:rows])
        torch.manual_seed(0)
        assert program(LOGITS[:rows]).equal(expected)


@pytest.mark.parametrize(
    ("score", "backend"),
    [(DETERMINISTIC_SCORES[0], "inductor"), *((s, "aot_eager") for s in DETERMINISTIC_SCORES[1:])],
)
def test_a_calibrated_layer_compiles_once_for_all_batches_and_recalibrations(score, backend):
    if backend == "inductor" and not shutil.which("c++"):
        pytest.skip("needs a C++ compiler")
    torch.compiler.reset()
    layer, fresh = calibrated(score=score), 3 * torch.randn(500, 4)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    assert compiled(fresh[:30].clone()).equal(layer(fresh[:30]))
    layer.alpha = 0.1
    layer.calibrate(LOGITS, NOISY)
    with torch._dynamo.config.patch(error_on_recompile=not OLD_TORCH):
        assert compiled(fresh).equal(layer(fresh))


def test_a_layer_with_its_own_generator_compiles():
    torch.compiler.reset()
    sets = torch.compile(calibrated(), fullgraph=True, backend="aot_eager")(LOGITS)
    assert sets[torch.arange(900), CLEAN].float().mean().item() == pytest.approx(0.7, abs=0.06)


def test_importing_the_package_loads_no_heavy_dependency():
    code = (
        "import sys, torchcp_noise; "
        "print({'lightning', 'torchmetrics', 'cvxpy', 'matplotlib', 'sklearn', 'torch._dynamo'}"
        " & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_log_det_penalty_needs_no_slogdet_on_the_device(device):
    layer = tn.LogDetContamination(4)
    expected = layer.penalty().item()
    with torch.no_grad():
        layer._parameters["logits"] = layer.logits.detach().to(device)
        assert layer.penalty().item() == pytest.approx(expected)


def test_one_nan_in_a_row_is_seen_on_every_device(device):
    broken = LOGITS.index_put((torch.tensor(5), torch.tensor(1)), torch.tensor(torch.nan))
    with pytest.raises(ValueError, match="NaN, first in row 5"):
        calibrated(logits=broken.to(device))


def test_audits_and_their_questions_ignore_the_default_device(tmp_path):
    tags, ids, (sureness, tops) = torch.eye(4)[CLEAN], torch.arange(len(CLEAN)) // 2, LOGITS.max(1)

    def run():
        options = {"budget": 300, "learn": 40, "generator": torch.Generator().manual_seed(0)}
        (plan := tn.plan_audit(LOGITS, NOISY, **options)).write_worksheet(
            tmp_path / "a.csv", part=(1, 2)
        )
        audit = plan.complete(dict(zip(plan.rows.tolist(), CLEAN[plan.rows].tolist(), strict=True)))
        clustered = tn.plan_audit(LOGITS, clusters=ids, **options).complete(CLEAN)
        tagged = tn.multilabel.plan_audit(LOGITS, tags, **options).complete(tags)
        layers = [tn.ConformalLayer(x, score="lac", confidence=0.9) for x in (audit, clustered)]
        layers += [
            tn.multilabel.RiskLayer(tagged, 0.5, control=x, confidence=0.9)
            for x in ("recall", "precision")
        ]
        return [
            *(float(layer.calibrate(LOGITS).threshold) for layer in layers),
            *(x.report(LOGITS).to_dict() for x in (audit, clustered, tagged)),
            *(
                x.learn(LOGITS, features=LOGITS)(LOGITS, features=LOGITS).tolist()
                for x in (audit, tagged)
            ),
            audit.threshold(sureness, tops, error=0.4),
            audit.compare(LOGITS, NOISY),
            audit.estimate(LOGITS > 0),
            audit.drift(LOGITS),
        ]

    expected = run()
    with torch.device("meta"):
        assert run() == expected


def test_several_tensors_move_in_one_copy():
    tensors = [
        torch.rand(3) > 0.5,
        torch.rand(2, 3).double().T,
        torch.arange(5),
        torch.ones(0),
        torch.ones(()),
    ]
    with simulated_device() as simulation:
        back = backend.moved(backend.CPU, *backend.moved(DEVICE, *tensors))
    assert simulation.waits.total() == 2
    assert all(x.equal(y) and x.dtype == y.dtype for x, y in zip(back, tensors, strict=True))
