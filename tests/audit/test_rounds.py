"""A second round has the law of one plan with the larger budget."""

import pickle

import pytest
import torch

import torchcp_noise as tn
from tests.audit.cases import CLEAN, LOGITS, WEAK, audit, plan, threshold
from tests.helpers import seeded


def weights_of(record):
    return (
        torch.zeros(2000)
        .double()
        .index_put((record.design.sample.picks,), record.design.sample.weights)
    )


@pytest.mark.parametrize("learn", [0, 40, 300])
@pytest.mark.parametrize("budget", [800, 1900, 5000])
def test_every_pick_has_the_weight_that_one_larger_plan_gives(learn, budget, device):
    logits = LOGITS.to(device)
    first = audit(budget=400, learn=learn, outputs=logits)
    more = first.extend(logits, budget=budget, generator=seeded(0))
    whole, direct = more.complete(CLEAN), plan(budget=budget, learn=learn)
    assert not torch.isin(more.rows.cpu(), first.rows.cpu()).any()
    assert whole.rows.tolist() == sorted(first.rows.tolist() + more.rows.tolist())
    assert whole.answers.cpu().equal(CLEAN[whole.rows.cpu()])
    assert whole.design.sample.max_weight == pytest.approx(direct.design.sample.max_weight)
    assert (whole.design.sample.learn, whole.design.sample.level_offset) == (
        learn,
        direct.design.sample.level_offset,
    )
    # Under one seed, the larger plan has the same rows set aside, and all the first picks.
    shared = torch.isin(whole.rows.cpu(), direct.rows)
    expected = weights_of(direct)[whole.rows.cpu()[shared]]
    assert torch.allclose(whole.design.sample.weights.cpu()[shared], expected, rtol=1e-3)
    assert threshold(whole, logits).isfinite()


def rounds(seed, sample):
    generator = seeded(seed)
    first = audit(seed, budget=100)
    if sample:
        rows = torch.randperm(2000, generator=generator)[:100]
        first = tn.Audit.from_sample(LOGITS, rows=rows, true_labels=CLEAN, generator=generator)
    # The same seed again and again, as people write it.
    for budget in (200, 400):
        first = first.extend(LOGITS, budget=budget, generator=seeded(seed)).complete(CLEAN)
    return first


@pytest.mark.filterwarnings("ignore:.*unanswered")
@pytest.mark.parametrize("sample", [False, True], ids=["plan", "sample"])
def test_the_weights_stay_unbiased_and_the_sets_cover(sample):
    found = [rounds(seed, sample) for seed in range(100)]
    # Each tolerance is four standard errors.
    assert sum(len(x.rows) for x in found) / 100 == pytest.approx(400, abs=7.5)
    totals = torch.stack(
        [x.design.sample.weights.sum() / x.design.sample.counted.sum() for x in found]
    )
    assert totals.mean() == pytest.approx(1, abs=0.02)
    # The APS score of a calibrated model is uniform.
    coverages = torch.stack([threshold(x, generator=seeded(i)) for i, x in enumerate(found)])
    assert coverages.mean() == pytest.approx(0.903, abs=0.01)


def test_a_second_plan_asks_for_the_gaps_too_and_survives_saving(tmp_path):
    with pytest.warns(UserWarning, match="unanswered"):
        first = (planned := plan()).complete(CLEAN.index_fill(0, planned.rows[:3], -100))
    assert first.extend(LOGITS, budget=200).rows.equal(planned.rows[:3])
    (more := first.extend(LOGITS, budget=300)).save(tmp_path / "more")
    more.write_worksheet(tmp_path / "more.csv")
    rows = [
        int(line.split(",")[0])
        for line in (tmp_path / "more.csv").read_text("utf-8-sig").split()[1:]
    ]
    (tmp_path / "more.csv").write_text("row,label\n" + "\n".join(f"{r},{CLEAN[r]}" for r in rows))
    for twin in (tn.AuditPlan.load(tmp_path / "more"), pickle.loads(pickle.dumps(more))):
        whole = twin.read_worksheet(tmp_path / "more.csv")
        assert whole.answers.equal(CLEAN[whole.rows])
        assert len(whole.rows) == len(first.rows) + len(rows) - 3


def test_with_nothing_left_to_check_the_plan_is_empty():
    whole = audit(budget=5000)
    assert whole.extend(LOGITS, budget=6000).complete([]).answers.equal(whole.answers)


@pytest.mark.parametrize(
    ("outputs", "budget", "message"),
    [
        (LOGITS, 150, "new total.* at least the 200"),
        (LOGITS * 1.1, 400, "not the outputs that the plan was made from"),
        (LOGITS.flip(0), 400, "not the outputs"),
        (LOGITS.index_fill(0, (WEAK < 0).nonzero()[:1, 0], 0), 400, "not the outputs"),
        (LOGITS[1:], 400, "planned on 2,000 rows"),
    ],
)
def test_other_outputs_or_a_smaller_budget_are_refused(outputs, budget, message):
    with pytest.raises(ValueError, match=message):
        audit().extend(outputs, budget=budget)
