"""Train, extract features, estimate T from the easy clean images, calibrate and compare."""

import pickle
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision import models

import torchcp_noise as tn
from torchcp_noise.inputs.batches import progress_bar
from torchcp_noise.lightning import estimate_noise

from .. import common, data
from ..paper import jobs
from ..paper.runner import Record
from .sources import UNKNOWN, Images

MIN_VERIFIED = 100


def make_network(name: str, classes: int, weights: Path | None, training: bool) -> nn.Module:
    """A ResNet. Weights with another number of classes need training, for a new last layer."""
    network = models.get_model(name, num_classes=classes)
    if weights is not None:
        try:
            state = dict(torch.load(weights, map_location="cpu", weights_only=True))
            if training and len(state["fc.bias"]) != classes:
                state.update(network.fc.state_dict(prefix="fc."))
            network.load_state_dict(state)
        except (RuntimeError, KeyError, TypeError, EOFError, pickle.UnpicklingError) as error:
            raise ValueError(
                f"{weights} is no state_dict of a {classes}-class {name}: {error!r:.200}"
            ) from None
    return network


def train(network: nn.Module, images: Images, epochs: int, device: torch.device) -> None:
    loader = DataLoader(images, min(64, len(images)), shuffle=True, drop_last=True)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, epochs * len(loader))
    network.train()
    for _ in progress_bar(range(epochs), "Training", True, "epoch"):
        for pixels, labels in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(pixels.to(device)), labels.to(device)).backward()
            optimizer.step()
            schedule.step()


def hold_out(images: Images, share: float) -> tuple[Images, Images]:
    """Training images and the rest. Images without a clean label go to training first."""
    order = torch.randperm(len(images))
    unverified = images.clean[order] == UNKNOWN
    # Half of them stay behind for calibration, so that the verified ones are not used up by it.
    first = order[unverified][: int(unverified.sum()) // 2]
    order = torch.cat([first, order[~torch.isin(order, first)]])
    training, rest = order.tensor_split([int(share * len(images))])
    return images.subset(training), images.subset(rest)


def check_verified(images: Images) -> None:
    if (verified := int((images.clean != UNKNOWN).sum())) < MIN_VERIFIED:
        raise ValueError(
            f"only {verified} held-out images have a clean label, and estimating T and measuring "
            f"coverage need {MIN_VERIFIED}. Verify more, or lower --train-share"
        )


class Protocol(NamedTuple):
    """Images in the estimation pool and the test set, the pool's clean ones, and the checks."""

    pooled: int
    tested: int
    clean_rows: int
    logdet: float
    budget: int


def _audited(
    probabilities: Tensor, images: Images, seen: Tensor, test: Tensor, budget: int, seed: int
) -> dict[str, float]:
    options = {"inputs": "probabilities", "generator": data.seeded(seed + 4_000)}
    plan = tn.plan_audit(probabilities[seen], images.noisy[seen], budget=budget, **options)
    layer = tn.ConformalLayer(plan.complete(images.clean[seen][plan.rows]), **options)
    with common.quiet():
        layer.calibrate(probabilities[seen])
    return common.measure(layer(probabilities[test]), images.clean[test])


def compare(
    features: Tensor,
    probabilities: Tensor,
    images: Images,
    protocol: Protocol,
    seed: int,
    device: torch.device,
) -> list[Record]:
    """One random split of the held-out images into an estimation pool, calibration and test."""
    noisy, clean = images.noisy, images.clean
    order = torch.randperm(len(clean), generator=data.seeded(seed + 3_000))
    verified = order[clean[order] != UNKNOWN]
    tested, pooled = (
        min(protocol.tested, len(verified) // 4),
        min(protocol.pooled, len(verified) // 3),
    )
    test, pool = verified[:tested], verified[tested : tested + pooled]
    seen = order[~torch.isin(order, verified[: tested + pooled])]
    ranked = pool[data.easiest(probabilities[pool], pooled)]
    easy, hard = ranked.tensor_split([min(protocol.clean_rows, pooled // 4)])
    with common.quiet():
        noise = estimate_noise(
            noisy=(features[hard].to(device), noisy[hard]),
            clean=(features[easy], clean[easy]),
            num_classes=probabilities.shape[1],
            logdet=protocol.logdet,
            seed=seed,
        )
    arms, rows = jobs.arms_for(noise, *jobs.REAL_METHODS), torch.cat([seen, test])
    if (clean[seen] == UNKNOWN).any():
        del arms[common.CLEAN]
    sizes = [size for size in (200, 500, 2_000, 10_000) if 1.5 * size < len(seen)] + [len(seen)]
    outputs, simple = (
        (probabilities[rows], noisy[rows], clean[rows]),
        (probabilities[easy], clean[easy]),
    )
    records = jobs.sweep(str(device), seed, arms, outputs, sizes, simple, tested)
    if common.CLEAN in arms:
        for size in sizes:
            found = _audited(probabilities, images, seen[:size], test, protocol.budget, seed)
            records.append({"method": "audit", "n": size, **found})
    return [{"seed": seed, "epsilon": noise.epsilon, **record} for record in records]
