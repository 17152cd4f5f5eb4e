"""The studies, in the order that numbers them."""

import math
from functools import partial

from . import jobs
from .runner import Study, grid

RR = "randomized_response"
NOISES, GENERAL = (RR, "block", "two_level"), ("block", "two_level", "near_diagonal")
adaptive = partial(jobs.known_noise, ("finite_sample", "simplified", "asymptotic"))

STUDIES = [
    Study(
        "strength",
        "The strength of the noise (Section 7.2, Appendix D.1)",
        adaptive,
        grid(noise=NOISES, epsilon=(0, 0.05, 0.1, 0.2)),
        panels=("noise", "epsilon"),
    ),
    Study(
        "nu",
        "The distance from randomized response, at ε = 0.1 (Section 7.3)",
        adaptive,
        grid(nu=(0, 0.25, 0.75, 1)),
        panels=("nu",),
    ),
    Study(
        "classes",
        "The number of classes, at ε = 0.2 (Appendix D.3). Past 16, the logits are simulated",
        adaptive,
        grid(classes=(4, 8, 16, 100, 1_000), noise=NOISES, epsilon=[0.2], nu=[0.8]),
        panels=("noise", "classes"),
        logarithmic=("size",),
    ),
    Study(
        "optimistic",
        "Optimistic calibration, under two-level noise with ε = 0.2, ν = 0.8 (Section 7.4)",
        partial(jobs.known_noise, ("finite_sample", "finite_sample+")),
        grid(classes=(4, 8, 16), epsilon=[0.2], nu=[0.8]),
        panels=("classes",),
    ),
    Study(
        "conditional",
        "Marginal against label-conditional coverage (Section 7.5, Appendix D.4)",
        partial(jobs.known_noise, ("finite_sample+", "label_conditional+", "descent_by_class")),
        grid(classes=(4, 8, 16), epsilon=[0.05], imbalance=[0])
        + grid(classes=[4], epsilon=[0.1], imbalance=(0, 1, 2)),
        panels=("classes", "epsilon", "imbalance"),
    ),
    Study(
        "estimated",
        "Calibrating with an estimated T, at ε = 0.2 (Section 7.6, Appendix D.5)",
        jobs.estimated_noise,
        grid(noise=[RR], noisy_rows=(1_000, 5_000), clean_rows=(100, 500))
        + grid(noise=GENERAL, noisy_rows=[10_000], clean_rows=[500]),
        panels=("noise", "noisy_rows", "clean_rows"),
    ),
    Study(
        "accuracy",
        "The accuracy of the estimate of T (Appendix D.6). The residual is ε̂ − ε",
        jobs.estimate_accuracy,
        [
            *grid(
                generator=("clusters", "logistic", "tree"),
                noise=[RR],
                noisy_rows=(1_000, 5_000),
                recipe=("default", "paper"),
            ),
            *grid(
                generator=["logistic"], noise=GENERAL, noisy_rows=(1_000, 5_000), recipe=["default"]
            ),
        ],
        panels=("generator", "noise"),
        repetitions=10,
        x="noisy_rows",
        measures=("residual", "frobenius"),
        targets={"residual": 0},
        quick_settings=grid(
            generator=["logistic"], noise=[RR], noisy_rows=[500], recipe=("default", "paper")
        ),
    ),
    Study(
        "corrections",
        "The size of the corrections, at ε = 0.1 (Appendices B.5 and B.6)",
        jobs.corrections,
        grid(noise=["two_level"], classes=(4, 16, 128), nu=(0, 0.2, 0.8))
        + grid(noise=["block"], classes=(4, 16, 128), nu=[1]),
        panels=("noise", "classes", "nu"),
        repetitions=1,
        measures=("correction",),
        logarithmic=("correction",),
    ),
    Study(
        "richardson",
        "Richardson extrapolation of E sup |Brownian bridge| = √(π/2) log 2 (Appendix B.7)",
        jobs.richardson,
        grid(steps=(24, 100, 200, 400, 800)),
        panels=(),
        x="steps",
        measures=("supremum",),
        targets={"supremum": math.sqrt(math.pi / 2) * math.log(2)},
    ),
    Study(
        "cifar10h",
        "CIFAR-10H, with T estimated from unpaired easy images (Appendix D.7)",
        jobs.cifar10h,
        [{}],
        panels=(),
        repetitions=100,
        needs_data=True,
    ),
    Study(
        "bigearthnet",
        "SIMULATED features, with BigEarthNet's real class frequencies and T (Section 8)",
        jobs.bigearthnet,
        [{}],
        panels=(),
        repetitions=100,
    ),
]
