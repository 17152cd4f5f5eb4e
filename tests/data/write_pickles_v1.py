"""What wrote pickles_v1.pt.gz, with commit 88d4a7e on the path. The file is never rewritten."""

import io
import sys

import torch
from torch import nn

import torchcp_noise as tn
from torchcp_noise.lightning import ConformalCallback
from torchcp_noise.metrics import CleanCoverage

torch.manual_seed(0)
UNIFORM, DENSE = tn.NoiseModel.randomized_response(4, 0.1), tn.NoiseModel.two_level(4, 0.1, 0.5)
LOGITS = 3 * torch.randn(150, 4)
NOISY = UNIFORM.corrupt(torch.multinomial(LOGITS.softmax(1), 1)[:, 0])
QUICK = tn.Asymptotic(steps=20, samples=200)


def pickled(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def layer_case(noise, calibrated, waiting, changes=None, **options):
    layer = tn.ConformalLayer(
        noise, alpha=0.2, generator=torch.Generator().manual_seed(1), **options
    )
    if calibrated:
        layer.calibrate(LOGITS, NOISY)
    for part in (slice(40), slice(40, 100))[: 2 * waiting]:
        layer.update(LOGITS[part], NOISY[part])
    for name, value in (changes or {}).items():
        setattr(layer, name, value)
    case = {"pickle": pickled(nn.Sequential(nn.Identity(), layer)), "state": layer.state_dict()}
    if calibrated:
        case["sets"] = layer(LOGITS)
        if options.get("method") == "last_crossing":
            case["p_values"] = layer.p_values(LOGITS)
    layer.update(LOGITS[100:], NOISY[100:])
    result = layer.compute()
    return {**case, "threshold": result.threshold, "num_samples": result.num_samples}


layers = {
    "fresh": layer_case(UNIFORM, False, False, method=QUICK),
    "p-values": layer_case(DENSE, True, False, method="last_crossing", allow_empty=False),
    "per class": layer_case(DENSE, True, False, method="label_conditional+", score=tn.RAPS()),
    "callable": layer_case(UNIFORM, True, False, method="standard", score=torch.neg, dim=-1),
    "waiting": layer_case(DENSE, True, True, method="simplified+", score="lac"),
    "waiting sketch": layer_case(DENSE, False, True, method="last_crossing", bins=256),
    "waiting sample": layer_case(UNIFORM, False, True, method=QUICK, bins=256),
    "method set by name": layer_case(UNIFORM, False, False, {"method": "clarkson"}),
    "alpha set afterwards": layer_case(UNIFORM, True, False, {"alpha": 0.3}, method="standard"),
}
names = "standard", "simplified", "label_conditional+", "clarkson", "last_crossing"
methods = [QUICK, tn.FiniteSample(solver="torch", optimistic=False)]
methods += [tn.ConformalLayer(UNIFORM, method=name).method for name in names]
scores = [tn.APS(randomized=False), tn.LAC(), tn.RAPS(penalty=0.2), tn.SAPS(), tn.Margin()]
calibrations = [tn.calibrate(-LOGITS, NOISY, DENSE, alpha=0.2, method=m) for m in names]
callback, metric = (
    ConformalCallback(tn.ConformalLayer(DENSE, method="standard")),
    CleanCoverage(DENSE),
)
callback.layer.calibrate(LOGITS, NOISY)
metric.update(LOGITS > 0, NOISY)


def threshold(noise, method):
    generator = torch.Generator().manual_seed(0)
    options = {"alpha": 0.2, "method": method, "generator": generator}
    return tn.calibrate(-LOGITS, NOISY, noise, **options).threshold


torch.save(
    {
        "logits": LOGITS,
        "noisy": NOISY,
        "layers": layers,
        "methods": [(pickled(m), repr(m), threshold(UNIFORM, m)) for m in methods],
        "scores": [(pickled(s), repr(s), s(LOGITS, uniform=[0.5] * 150)) for s in scores],
        "noises": [(pickled(n), repr(n), threshold(n, "simplified")) for n in (UNIFORM, DENSE)],
        "calibrations": [(pickled(c), repr(c), c.threshold) for c in calibrations],
        "callback": (pickled(callback), callback.layer.calibration.threshold),
        "metric": (pickled(metric), metric.compute()),
        "contamination": pickled(tn.SoftmaxContamination(4, epsilon=0.2)),
    },
    sys.argv[1],
)
