import pytest
import torch
from torch import nn
from torchvision.models import resnet18

import torchcp_noise as tn


def test_resnet_features_are_the_input_of_its_last_layer():
    model, images = resnet18(num_classes=5), torch.randn(6, 3, 32, 32)
    batches = [(images[:4], [0, 1, 2, 3]), (images[4:], [4, 0])]
    features, labels = tn.extract_features(model, batches)
    assert model.training
    assert not model.fc._forward_pre_hooks
    assert (features.shape, labels.tolist()) == ((6, 512), [0, 1, 2, 3, 4, 0])
    assert torch.allclose(model.fc(features), model.eval()(images), atol=1e-5)
    assert tn.extract_features(model, batches, head="avgpool")[0].shape == (6, 512)


def test_a_model_without_a_head_names_the_option():
    batches = [(torch.randn(2, 3), [0, 1])]
    with pytest.raises(ValueError, match="head="):
        tn.extract_features(nn.ReLU(), batches)
    with pytest.raises(ValueError, match="no submodule 'fc'"):
        tn.extract_features(nn.ReLU(), batches, head="fc")
