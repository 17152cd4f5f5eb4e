"""A correction as a module: devices, batches, states, compiling, exporting and training loops."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import lightning
import pytest
import torch
from safetensors.torch import load, save
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from benchmarks.data import draw, seeded
from benchmarks.simulated_device import DEVICE, simulated_device
from tests.layer import test_shipping as shipping
from torchcp_noise.lightning import ConformalCallback

from . import cases
from .cases import CLEAN, FEATURES, LOGITS, NETWORK, NEW, SEEN, WEAK

pytestmark = shipping.pytestmark
LOADER = DataLoader(TensorDataset(FEATURES[SEEN], WEAK[SEEN]), 500)


def calibrated():
    layer = tn.ConformalLayer(cases.audit(), score="lac")
    layer.calibrate(cases.correction()(LOGITS[SEEN], features=FEATURES[SEEN]))
    return layer


def pipeline():
    network = nn.Sequential(nn.Identity(), copy.deepcopy(NETWORK))
    return nn.Sequential(tn.CorrectedModel(network, cases.correction()), calibrated()).eval()


def everything(correction):
    return torch.stack([correction(LOGITS, features=FEATURES, labels=x) for x in (None, WEAK)])


def test_it_learns_and_corrects_on_the_inputs_device(device):
    logits, features, weak = (x[SEEN].to(device) for x in (LOGITS, FEATURES, WEAK))
    learnt = cases.audit(outputs=logits, labels=weak).learn(logits, features=features)
    expected = cases.correction()(LOGITS[SEEN], features=FEATURES[SEEN], labels=WEAK[SEEN])
    for correction in (learnt, cases.correction(), cases.correction().to(device)):
        found = correction(logits, features=features, labels=weak)
        assert found.device == logits.device
        assert torch.allclose(found.cpu(), expected, atol=1e-2)


def test_off_the_cpu_nothing_waits_and_nan_features_give_every_label():
    correction, layer = cases.correction(), calibrated()
    with simulated_device() as device:
        logits, features = LOGITS[:5].to(DEVICE), torch.full((5, 16), torch.nan).to(DEVICE)
        correction.to(DEVICE), layer.to(DEVICE), device.waits.clear()
        sets = layer(correction(logits, features=features))
        assert not device.waits
        assert sets.cpu().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_row_gets_the_same_logits_in_any_batch(dtype):
    correction, logits, features = cases.correction(), LOGITS.to(dtype), FEATURES.to(dtype)
    whole = correction(logits, features=features)
    assert whole.dtype == dtype
    for size in (1, 3):
        rows = torch.arange(90).split(size)
        assert torch.cat([correction(logits[x], features=features[x]) for x in rows]).equal(
            whole[:90]
        )
    assert correction(logits[:0], features=features[:0]).shape == (0, 4)


@pytest.mark.filterwarnings("ignore:The sets mostly miss")
@pytest.mark.parametrize(("score", "confidence"), [("defer", 0.95), ("lac", None)])
def test_the_layers_own_correction_keeps_float64_ties_in_any_batch(score, confidence):
    for seed in range(40):
        generator = seeded(seed)
        leaves = (3 * torch.randn(4, 10, generator=generator, dtype=torch.float64)).softmax(1)
        outputs = leaves[torch.randint(4, (800,), generator=generator)]
        options = {"inputs": "probabilities", "generator": generator}
        audit = tn.plan_audit(outputs, budget=300, learn=40, **options).complete(
            draw(outputs, generator)
        )
        layer = tn.ConformalLayer(audit, score=score, confidence=confidence, **options)
        layer.calibrate(outputs)
        for call in [layer] + [layer.p_values] * (confidence is None):
            assert torch.cat([call(row) for row in outputs[:12].split(1)]).equal(call(outputs)[:12])


def test_a_state_a_pickle_and_a_cast_leave_it_as_it_is():
    correction = cases.correction()
    expected = everything(correction)
    other = cases.audit(1).learn(LOGITS[SEEN], features=FEATURES[SEEN])
    assert not everything(other).equal(expected)
    other.load_state_dict(correction.state_dict())
    twins = [other, pickle.loads(pickle.dumps(correction)), copy.deepcopy(correction).half()]
    twins.append(tn.Correction.from_state_dict(load(save(correction.state_dict()))))
    assert all(everything(twin).equal(expected) for twin in twins)
    assert b"torchcp_noise." not in pickle.dumps(pipeline())


def test_a_whole_models_state_gives_up_its_correction_and_its_layer():
    state = pipeline().state_dict()
    correction, layer = (x.from_state_dict(state) for x in (tn.Correction, tn.ConformalLayer))
    assert layer(correction(LOGITS, features=FEATURES)).equal(pipeline()(FEATURES))
    with pytest.raises(ValueError, match="exactly one Correction"):
        tn.Correction.from_state_dict(layer.state_dict())


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("coefficients", lambda x: x[1:], "damaged"),
        ("coefficients", lambda x: x.float(), "was cast"),
        ("settings", lambda x: x[:-3], "damaged"),
        ("format_version", lambda x: x + 1, "Upgrade"),
    ],
)
def test_a_damaged_state_is_refused(key, change, message):
    state = cases.correction().state_dict()
    with pytest.raises(ValueError, match=message):
        tn.Correction.from_state_dict({**state, key: change(state[key])})


def test_a_state_that_reads_other_inputs_is_refused():
    other = cases.audit().learn(LOGITS[SEEN].softmax(1), inputs="probabilities")
    with pytest.raises(ValueError, match="takes probabilities"):
        cases.correction().load_state_dict(other.state_dict())


def test_gradients_pass_through_even_if_it_was_learnt_in_inference_mode():
    with torch.inference_mode():
        correction = cases.audit().learn(LOGITS[SEEN], features=FEATURES[SEEN])
    logits, features = (x[:9].clone().requires_grad_() for x in (LOGITS, FEATURES))
    correction(logits, features=features)[:, 0].sum().backward()
    moved = correction(LOGITS[:9], features=FEATURES[:9] + torch.eye(16)[0])
    slopes = (moved - correction(LOGITS[:9], features=FEATURES[:9]))[:, 0]
    assert torch.allclose(features.grad[:, 0], slopes, atol=1e-4)
    assert logits.grad.abs().sum() > 0


def test_it_compiles_as_one_graph():
    correction, model = cases.correction(), pipeline()
    compiled = torch.compile(correction, fullgraph=True, backend="aot_eager")
    assert everything(compiled).equal(everything(correction))
    # torch 2.4 cannot trace the hook that catches the features, and breaks the graph there.
    compiled = torch.compile(model, fullgraph=torch.__version__ >= "2.5", backend="aot_eager")
    for rows in (slice(0, 50), slice(50, 57), slice(60, 99)):
        assert compiled(FEATURES[rows]).equal(model(FEATURES[rows]))
    assert not model[0].model[1]._forward_pre_hooks


@pytest.mark.parametrize("dynamo", shipping.EXPORTERS)
def test_it_exports_to_onnx_with_the_network_and_the_layer(dynamo, tmp_path):
    model = pipeline()
    exported = shipping.through_onnx(model, dynamo, tmp_path, FEATURES[:8])
    assert exported(FEATURES[NEW]).equal(model(FEATURES[NEW]))
    alone = shipping.through_onnx(model[0], dynamo, tmp_path, FEATURES[:8])
    assert torch.allclose(alone(FEATURES[:1]), model[0](FEATURES[:1]), atol=1e-4)


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.unused = copy.deepcopy(NETWORK), nn.Linear(4, 4)

    def forward(self, x, scale=1):
        return {"logits": (logits := self.head(x * scale)), "more": self.unused(logits)}


@pytest.mark.parametrize("by_name", [True, False])
def test_fit_takes_a_corrected_model_and_dict_batches(by_name):
    network = Keyed()
    model = tn.CorrectedModel(network, cases.correction(), "head" if by_name else network.head)
    batches = [{"x": -x, "scale": -1, "id": y, "labels": y} for x, y in LOADER]
    found = tn.ConformalLayer(cases.audit(), score="lac").fit(model, batches, progress=False)
    assert found.threshold.isclose(calibrated().calibration.threshold)
    assert sum("weight" in key for key in model.state_dict()) == 2
    with pytest.raises(ValueError, match="has 4 columns"):
        tn.CorrectedModel(network, cases.correction())(FEATURES)


def test_threads_that_share_a_model_each_get_their_own_features():
    both_ran = threading.Barrier(2)

    class Waiting(Keyed):
        def forward(self, x):
            both_ran.wait()
            logits = self.head(x)
            both_ran.wait()
            return logits

    model = tn.CorrectedModel(Waiting(), cases.correction())
    with ThreadPoolExecutor(2) as pool:
        found = torch.cat(list(pool.map(model, FEATURES[:20].split(10))))
    assert torch.allclose(found, cases.correction()(LOGITS[:20], features=FEATURES[:20]), atol=1e-4)


class Tuned(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        network = copy.deepcopy(NETWORK).requires_grad_()
        self.corrected = tn.CorrectedModel(network, cases.correction())
        self.conformal = tn.ConformalLayer(cases.audit(), score="lac")

    def forward(self, inputs):
        return self.corrected(inputs)

    def training_step(self, batch, index):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_the_callback_calibrates_a_corrected_model_and_the_checkpoint_holds_both(tmp_path):
    model, training = Tuned(), DataLoader(TensorDataset(FEATURES[NEW], CLEAN[NEW]), 1000)
    callbacks = [ConformalCallback(model.conformal, LOADER)]
    options = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    trainer = lightning.Trainer(max_epochs=1, callbacks=callbacks, accelerator="cpu", **options)
    trainer.fit(model, training)
    restored = Tuned.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    expected = tn.ConformalLayer(cases.audit(), score="lac").fit(model, LOADER, progress=False)
    assert restored.conformal.calibration.threshold == expected.threshold
    assert expected.threshold != calibrated().calibration.threshold
