import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from benchmarks import data

NOISE = tn.NoiseModel.randomized_response(4, 0.1)
_FEATURES, _CLEAN = data.logistic(1301, 4, 0)
_NOISY = NOISE.corrupt(_CLEAN, data.seeded(1))
TRAIN, VALIDATION, CALIBRATION = (
    TensorDataset(_FEATURES[part], _NOISY[part])
    for part in (slice(600), slice(600, 800), slice(800, None))
)


class Classifier(lightning.LightningModule):
    def __init__(self, conformal=None):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.BatchNorm1d(20), nn.Linear(20, 4))
        self.conformal = conformal

    def forward(self, features):
        return self.network(features)

    def training_step(self, batch, _):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, _, dataloader_idx=0):
        self.log("val_loss", self.training_step(batch, 0), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)

    def train_dataloader(self):
        return DataLoader(TRAIN, 100)

    def val_dataloader(self):
        return DataLoader(VALIDATION, 100)

    def calibration_dataloader(self):
        return DataLoader(CALIBRATION, 64)


def trainer(folder, *callbacks, **options):
    silent = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"max_epochs": 2, "accelerator": "cpu", "default_root_dir": folder, **silent}
    return lightning.Trainer(callbacks=list(callbacks), **{**defaults, **options})


def estimation_data(noise, seed=0, rows=5000):
    """Noisy rows, and the tenth of as many more that the true model is surest of."""
    features, clean = data.logistic(2 * rows, 4, seed)
    weights = torch.randn(20, 4, generator=data.seeded(seed))
    easy = rows + data.easiest((features[rows:] @ weights).softmax(1), rows // 10)
    noisy = noise.corrupt(clean[:rows], data.seeded(seed + 1))
    return {"noisy": (features[:rows], noisy), "clean": (features[easy], clean[easy])}
