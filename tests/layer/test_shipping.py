"""ONNX and TorchScript give the eager sets, for batches of any size."""

import pytest
import torch
from torch import nn

import torchcp_noise as tn
from tests.helpers import noisy_problem

# torch is retiring TorchScript and the ONNX exporter that is built on it. People still use both.
pytestmark = pytest.mark.filterwarnings(
    "ignore:You are using the legacy TorchScript",
    "ignore:The feature will be removed:DeprecationWarning",
    r"ignore:`torch\.jit\.\w+` is deprecated",
    "ignore:Constant folding",
    # Tracing takes the number of classes for a constant, which it is.
    "ignore::torch.jit.TracerWarning:torchcp_noise.inputs.outputs",
)

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(900, 6)
FRESH = torch.cat(
    [LOGITS[:150].round(), 3 * torch.randn(150, 6, generator=torch.Generator().manual_seed(9))]
)
RANKED = [tn.APS, tn.RAPS, tn.SAPS]
EXPORTERS = [False, True][: 1 + (torch.__version__ >= "2.9")]


def calibrated(score, **options):
    layer = tn.ConformalLayer(NOISE, score=score, **{"method": "last_crossing", **options})
    layer.calibrate(LOGITS, NOISY)
    return layer.eval()


def through_onnx(layer, dynamo, folder, example=LOGITS[:8]):
    runtime, path = pytest.importorskip("onnxruntime"), str(folder / "layer.onnx")
    if dynamo:
        options = {"dynamic_shapes": ({0: torch.export.Dim("batch")},), "verbose": False}
    else:
        options = {"dynamic_axes": {"x": {0: "batch"}}}
    if len(EXPORTERS) > 1:
        options["dynamo"] = dynamo
    torch.onnx.export(layer, (example,), path, input_names=["x"], **options)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])


@pytest.mark.parametrize("dynamo", EXPORTERS)
@pytest.mark.parametrize(
    "score",
    [*(kind(randomized=False) for kind in RANKED), tn.LAC(), tn.Margin(), tn.Defer()],
    ids=str,
)
def test_every_score_exports_to_onnx(score, dynamo, tmp_path):
    layer = calibrated(score, allow_empty=False)
    exported = through_onnx(layer, dynamo, tmp_path)
    assert exported(FRESH).equal(layer(FRESH))
    assert exported(FRESH[:1]).equal(layer(FRESH[:1]))


@pytest.mark.parametrize("dynamo", EXPORTERS)
def test_a_randomized_score_draws_for_each_row_in_onnx(dynamo, tmp_path):
    layer, rows = calibrated("aps", alpha=0.4), LOGITS[:3].repeat_interleave(5000, 0)
    shares = (
        f(rows).float().view(3, 5000, 6).mean(1)
        for f in (layer, through_onnx(layer, dynamo, tmp_path))
    )
    assert torch.allclose(*shares, atol=0.06)  # six standard errors, as the runtime is not seeded


def test_a_traced_layer_goes_into_a_scripted_model():
    layer = calibrated(tn.APS(randomized=False))
    model = nn.Sequential(nn.Identity(), torch.jit.trace(layer, LOGITS[:8]))
    assert torch.jit.script(model)(FRESH).equal(layer(FRESH))
