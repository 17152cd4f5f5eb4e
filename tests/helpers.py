import torchcp_noise as tn
from benchmarks.common import METHODS, quiet
from benchmarks.data import random_noise, seeded, simulated_logits

__all__ = ["DETERMINISTIC", "METHODS", "QUICK", "noisy_problem", "quiet", "random_noise", "seeded"]

DETERMINISTIC = [name for name in METHODS if not name.startswith("asymptotic")]
QUICK = tn.Asymptotic(steps=50, samples=500)


def noisy_problem(rows=600, classes=4, noise=None, seed=0):
    """Logits, noisy labels, clean labels and the noise model."""
    noise = noise or tn.NoiseModel.randomized_response(classes, 0.1)
    logits, clean = simulated_logits(rows, noise.num_classes, seed)
    return logits, noise.corrupt(clean, seeded(seed + 1)), clean, noise
