import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from benchmarks.simulated_device import DEVICE, simulated_device

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

DEVICES = ["cpu", "simulated", "simulated-without-float64"]
DEVICES += ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=DEVICES)
def device(request):
    if request.param.startswith("simulated"):
        with simulated_device(float64=request.param == "simulated"):
            yield DEVICE
    else:
        yield torch.empty(0, device=request.param).device
