import pickle

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from benchmarks.simulated_device import DEVICE, simulated_device
from tests.audit import cases
from tests.helpers import DETERMINISTIC, QUICK, noisy_problem, quiet, random_noise
from torchcp_noise.metrics import ClassCoverage, GroupCoverage

UNIFORM, DENSE = tn.NoiseModel.randomized_response(4, 0.1), random_noise(4, 0, 0.1)
LOGITS, NOISY, CLEAN, _ = noisy_problem(1500)
IDS = [-7, 3, 40]
GROUPS = torch.tensor(IDS)[(torch.arange(1500) % 7) % 3]
WORDS = [f"site {group}" for group in GROUPS.tolist()]


def layer(noise=UNIFORM, **options):
    return tn.ConformalLayer(
        noise, **{"score": "lac", "method": "last_crossing", "alpha": 0.3, **options}
    )


@pytest.mark.parametrize("method", DETERMINISTIC)
@pytest.mark.parametrize(("noise", "dtype"), [(UNIFORM, torch.float32), (DENSE, torch.float64)])
def test_a_grouped_calibration_equals_separate_ones(method, noise, dtype):
    # Ties across rows and groups, but for the rules that break them at random.
    logits = (LOGITS if method.startswith("descent") else LOGITS.round()).to(dtype)
    by_class = "conditional" in method or "class" in method
    for bins in (None,) if by_class else (None, 512):
        grouped = layer(noise, method=method, bins=bins)
        with quiet():
            for part in torch.arange(1500).split(400):
                grouped.update(logits[part], NOISY[part], groups=GROUPS[part])
            found = grouped.compute()
        assert (found.groups, found.num_samples) == (tuple(IDS), 1500)
        for place, group in enumerate(IDS):
            alone, rows = layer(noise, method=method, bins=bins), group == GROUPS
            with quiet():
                assert alone.calibrate(logits[rows], NOISY[rows]).threshold.equal(
                    found.threshold[place]
                )
            assert torch.allclose(alone.calibration.correction, found.correction[place])
            assert alone(logits[rows]).equal(grouped(logits, GROUPS)[rows])
            if method in ("standard", "last_crossing", "descent"):
                assert torch.allclose(
                    alone.p_values(logits[rows]), grouped.p_values(logits, GROUPS)[rows]
                )


@pytest.mark.parametrize("method", [QUICK, "descent", "standard"], ids=str)
def test_each_group_gets_its_own_coverage(method, device):
    logits, noisy, clean, _ = noisy_problem(12_000)
    sure = logits.softmax(1).amax(1) > 0.8
    grouped, metric = layer(method=method, alpha=0.1), GroupCoverage(2)
    grouped.calibrate(logits[:6000].to(device), noisy[:6000], groups=sure[:6000].to(device))
    metric.update(
        grouped(logits[6000:].to(device), sure[6000:].to(device)).cpu(), clean[6000:], sure[6000:]
    )
    assert metric.compute().min() > 0.88
    assert method == "standard" or metric.compute().max() < 0.93


@pytest.mark.parametrize(
    ("batches", "source"),
    [
        (DataLoader(TensorDataset(LOGITS, NOISY, GROUPS), 256), 2),
        (DataLoader(TensorDataset(LOGITS, NOISY, GROUPS), 256), lambda batch: batch[2]),
        (
            DataLoader(
                [
                    {"a": x, "label": y, "site": g}
                    for x, y, g in zip(LOGITS, NOISY, WORDS, strict=True)
                ],
                256,
            ),
            "site",
        ),
    ],
)
def test_groups_come_from_a_loader_and_survive_saving(batches, source):
    fitted, expected = layer(), layer()
    expected.calibrate(LOGITS, NOISY, groups=GROUPS)
    fitted.fit(nn.Identity(), batches, groups=source, progress=False)
    groups = WORDS if source == "site" else GROUPS
    for twin in (
        tn.ConformalLayer.from_state_dict(fitted.state_dict()),
        pickle.loads(pickle.dumps(fitted)),
    ):
        assert twin(LOGITS, groups=groups).equal(expected(LOGITS, GROUPS))
        assert twin.p_values(LOGITS, groups=groups).equal(expected.p_values(LOGITS, GROUPS))


@pytest.mark.parametrize("method", ["last_crossing", "simplified", None])
def test_a_small_or_unseen_group_gets_every_label_and_one_warning(method):
    groups = ["tiny"] * 3 + ["large"] * 1997
    grouped = tn.ConformalLayer(UNIFORM if method else cases.audit(), method=method)
    with pytest.warns(
        tn.SmallSampleWarning, match=r"1 of 2 groups are too small \('tiny'\)"
    ) as caught:
        grouped.calibrate(cases.LOGITS, UNIFORM.corrupt(cases.CLEAN), groups=groups)
    with pytest.warns(tn.SmallSampleWarning, match=r"no row of 1 groups \('new'\)") as later:
        sets = grouped(cases.LOGITS[:3], ["new", "tiny", "large"])
    assert (len(caught), len(later), sets.all(1).tolist()) == (1, 1, [True, True, False])


def test_groups_on_one_side_alone_are_refused():
    grouped, plain = layer(), layer()
    grouped.calibrate(LOGITS, NOISY, groups=GROUPS), plain.calibrate(LOGITS, NOISY)
    plain.update(LOGITS, NOISY)
    calls = {
        "calibrated with `groups`": lambda: grouped(LOGITS),
        "calibrated without": lambda: plain.p_values(LOGITS, GROUPS),
        "Some batches": lambda: plain.update(LOGITS, NOISY, groups=GROUPS),
        "Row 1 of `groups` is 0.5": lambda: grouped(LOGITS[:2], [1, 0.5]),
        "mixes integers and strings": lambda: grouped(LOGITS[:2], [1, "a"]),
        "has shape": lambda: grouped(LOGITS, GROUPS[1:]),
        "a key, an index": lambda: grouped.fit(nn.Identity(), [], groups=GROUPS),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_pixels_of_an_image_share_its_group():
    images, pixels, groups = layer(dim=-1), layer(), torch.arange(150) % 2
    images.calibrate(LOGITS.view(150, 10, 4), NOISY.view(150, 10), groups=groups)
    found = pixels.calibrate(LOGITS, NOISY, groups=groups.repeat_interleave(10))
    assert found.threshold.equal(images.calibration.threshold)


def test_integer_groups_export_and_never_make_the_host_wait():
    grouped, groups = (
        layer(score=tn.APS(randomized=False)),
        GROUPS.index_fill(0, torch.arange(4), 99),
    )
    grouped.calibrate(LOGITS, NOISY, groups=GROUPS)
    with quiet():
        expected, p_values = grouped(LOGITS, groups), grouped.p_values(LOGITS, groups)
    assert expected[:4].all()
    assert expected.equal(p_values > 0.3)
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(grouped, (LOGITS[:8], GROUPS[:8]), dynamic_shapes=(batch, batch))
    assert program.module()(LOGITS, groups).equal(expected)
    with simulated_device() as simulation:
        grouped, given = grouped.to(DEVICE), (LOGITS.to(DEVICE), groups.to(DEVICE))
        simulation.waits.clear()
        found = grouped(*given), grouped.p_values(*given)
        assert not simulation.waits
        assert found[0].cpu().equal(expected)


def test_the_metrics_name_the_worst_group_and_class():
    sets, labels = torch.tensor([[1, 0], [1, 0], [1, 1]]), ["no", "yes", "yes"]
    metric = GroupCoverage(["b", "a", "unused"], classes=["no", "yes"])
    metric.update(sets, labels, ["a", "a", "b"])
    assert (metric.compute()[:2].tolist(), metric.worst()) == ([1, 0.5], ("a", 0.5, 2))
    least = ClassCoverage(classes=["no", "yes"], worst=True)
    assert (least(sets, labels), least.worst().name) == (0.5, "yes")
    with pytest.raises(ValueError, match="not made with the groups 'c'"):
        metric.update(sets, labels, ["a", "c", "b"])
