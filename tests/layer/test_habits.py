"""What users do that would give wrong sets, and ordinary input in unusual forms."""

import warnings
from collections import namedtuple

import pytest
import torch
from torch import nn
from torch.utils import data

import torchcp_noise as tn
from benchmarks.data import simulated_logits
from tests.helpers import noisy_problem, seeded

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(3000, noise=tn.NoiseModel.randomized_response(4, 0.2))
DATASET = data.TensorDataset(LOGITS, NOISY)
HARD = LOGITS.softmax(1).amax(1) < 0.7

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def layer(noise=NOISE, **options):
    return tn.ConformalLayer(noise, **{"score": "lac", "method": "last_crossing", **options})


def fit(dataset=DATASET, **options):
    options = options if "batch_sampler" in options else {"batch_size": 500, **options}
    return layer().fit(nn.Identity(), data.DataLoader(dataset, **options), progress=False)


WEIGHTS = 1.0 + (NOISY == 0)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": data.WeightedRandomSampler(WEIGHTS, 3000)},
        {"sampler": data.WeightedRandomSampler(WEIGHTS, 900, replacement=False)},
        {"sampler": data.RandomSampler(DATASET, replacement=True)},
        {"sampler": data.RandomSampler(DATASET, num_samples=5000)},
        {"sampler": data.SubsetRandomSampler([*range(500)] * 2)},
        {"sampler": [*range(500)] * 2},
        {"batch_sampler": data.BatchSampler(data.WeightedRandomSampler(WEIGHTS, 900), 99, False)},
        {"dataset": data.Subset(DATASET, torch.arange(900) % 500)},
        {"dataset": data.ConcatDataset([DATASET, DATASET])},
    ],
)
def test_a_loader_that_reweights_or_repeats_rows_gets_a_warning(options):
    with pytest.warns(UserWarning, match="loader's .*(reweights|repeats|more than once)"):
        fit(**options)


def test_a_loader_that_yields_each_row_once_gets_none():
    shuffle = data.WeightedRandomSampler(WEIGHTS, 3000, replacement=False)
    for options in (
        {"shuffle": True},
        {"sampler": shuffle},
        {"sampler": data.SubsetRandomSampler(range(3000))},
    ):
        assert fit(**options).threshold == fit().threshold


@pytest.mark.parametrize("bins", [None, 1024])
def test_abstaining_on_hard_rows_gets_a_warning_that_points_to_the_audit(bins):
    streamed = layer(bins=bins)
    for outputs, labels in zip(
        LOGITS.split(64), NOISY.masked_fill(HARD, -100).split(64), strict=True
    ):
        streamed.update(outputs, labels)
    with pytest.warns(
        UserWarning, match="less confident.*only for rows like.*plan_audit"
    ) as caught:
        streamed.compute()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("length", [6, 30])
def test_padding_is_no_abstention_even_when_flattened(length):
    shape = (3000 // length, length)
    padding = torch.arange(length) >= torch.randint(length // 2, length + 1, (shape[0], 1))
    outputs = LOGITS.view(*shape, 4).masked_fill(padding[:, :, None], 0)
    labels = NOISY.view(shape).masked_fill(padding, -100)
    found = layer(dim=-1).calibrate(outputs, labels)
    assert found.threshold == layer().calibrate(outputs.view(-1, 4), labels.view(-1)).threshold


@pytest.mark.parametrize("labels", [NOISY.flip(0), (NOISY + 1) % 4], ids=["rows", "classes"])
@pytest.mark.parametrize("method", ["standard", "descent"])
def test_labels_in_another_order_get_a_warning(labels, method):
    with pytest.warns(UserWarning, match="no better than chance"):
        layer(method=method).calibrate(LOGITS, labels)
    with pytest.warns(UserWarning, match="no better than chance"):
        tn.calibrate(tn.APS()(LOGITS), NOISY.flip(0), NOISE, method=method)


@pytest.mark.parametrize(
    ("rows", "scale", "skew"), [(60, 3, 0), (500, 0.3, 0), (3000, 0.1, 0), (2000, 1, 5)]
)
def test_right_input_raises_at_most_one_warning_in_a_hundred(rows, scale, skew):
    alarms = 0
    for seed in range(100):
        logits = simulated_logits(rows, 4, seed, scale)[0] + skew * torch.eye(4)[0]
        noisy = NOISE.corrupt(
            torch.multinomial(logits.softmax(1), 1, generator=seeded(seed + 500))[:, 0]
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            layer(alpha=0.3).calibrate(logits, noisy.masked_fill(torch.rand(rows) < 0.2, -100))
        alarms += bool(caught)
    assert alarms <= 1


def test_advice_on_counts_tells_cleanlabs_layout_from_scikit_learns():
    with pytest.raises(ValueError, match=r"cleanlab's confident joint, pass it `counts\.T`"):
        tn.NoiseModel([[80, 30], [10, 70]])


def test_a_trainers_prediction_gives_its_logits():
    arrays, expected = (LOGITS.numpy(), NOISY.numpy()), layer().calibrate(LOGITS, NOISY).threshold
    output = namedtuple("PredictionOutput", "predictions label_ids metrics")
    for form in (arrays, output(*arrays, {}), output((arrays[0], arrays[0] * 2), None, {})):
        assert layer().calibrate(form, NOISY).threshold == expected


def test_a_squeezed_last_batch_of_one_is_a_row():
    logits, noisy, _, noise = noisy_problem(201, 2)
    single, binary = logits[:, 1] - logits[:, 0], layer(noise)
    batches = [(x, y.squeeze()) for x, y in zip(single.split(100), noisy.split(100), strict=True)]
    assert binary.fit(torch.squeeze, batches, progress=False).num_samples == 201
    assert binary(single[-1]).equal(binary(single)[-1:])


def test_the_route_for_multi_label_data_works():
    present, noise = (
        torch.rand(3000, 4) < LOGITS.sigmoid(),
        tn.NoiseModel.randomized_response(2, 0.1),
    )
    binary = layer(noise, dim=-1)
    binary.calibrate(LOGITS[..., None], noise.corrupt(present))
    hits = binary(LOGITS[..., None]).gather(2, present.long()[..., None])
    assert hits.float().mean() == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("alpha", [[0.1, 0.05], torch.tensor([0.1, 0.05])])
def test_several_alphas_point_to_p_values(alpha):
    with pytest.raises(ValueError, match="p_values"):
        layer(alpha=alpha)
