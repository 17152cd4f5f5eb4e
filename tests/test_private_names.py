"""The private names of torch and Lightning that the package relies on still do what it expects.

If one of these fails after an upgrade, mend devices/torch_private.py or
lightning/lightning_private.py. No other file uses such a name, as test_layout.py checks.
"""

import inspect
from pathlib import Path

import lightning
import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

from torchcp_noise.devices import torch_private
from torchcp_noise.lightning import lightning_private


def test_torch_tells_when_a_call_is_traced_or_watched():
    seen = []

    def look(x):
        seen.append((torch_private.is_proxy_traced(), torch_private.is_watched()))
        return x + 1

    look(ones := torch.ones(2)), make_fx(look)(ones), torch.vmap(look)(ones)
    with FlopCounterMode(display=False):
        look(ones)
    assert seen == [(False, False), (True, True), (False, True), (False, True)]


def test_torch_keeps_its_library_its_hooks_and_a_compiled_module_where_it_did():
    module = nn.Linear(1, 1)
    module.register_forward_pre_hook(print)
    assert Path(torch_private.extension_file()).is_file()
    assert list(torch_private.pre_hooks(module).values()) == [print]
    assert torch_private.uncompiled(torch.compile(module)) is module


@pytest.mark.parametrize("name", ["_apply", "_save_to_state_dict", "_load_from_state_dict"])
def test_a_modules_private_methods_take_the_arguments_that_ours_do(name):
    ours, theirs = (
        inspect.signature(getattr(x, name)) for x in (torch_private.FixedModule, nn.Module)
    )
    assert list(ours.parameters) == list(theirs.parameters)


def test_lightning_gives_its_pending_loaders_and_runs_the_hook_before_a_transfer():
    class Module(lightning.LightningModule):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch + 1

    assert lightning_private.pending_validation_loaders(lightning.Trainer(logger=False)) is None
    assert lightning_private.before_transfer(Module(), 1) == 2
