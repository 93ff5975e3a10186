import copy
import io

import pytest
import torch
from torch import nn

from irl_lightning.nets.stored import module_from_plain, module_to_plain


class Custom(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.randn(2))
        self.blocks = nn.ModuleList([nn.Linear(3, 3, bias=False), nn.LayerNorm(3)])
        self.again = self.blocks[0]
        self.tied = nn.Linear(3, 3)
        self.tied.weight = self.again.weight
        self.table = nn.Embedding(4, 2).requires_grad_(False)
        self.unused = nn.GRUCell(2, 2)
        self.register_buffer("centre", torch.randn(3))
        self.gain = torch.tensor([1.0, 2.0, 3.0])

    def forward(self, x, shift=0.5):
        h = (x - 2 * self.centre) * self.gain + torch.ones(3)
        for block in self.blocks:
            h = h + torch.tanh(block(h))
        h = nn.functional.dropout(self.tied(self.again(h)), 0.5, training=self.training)
        code = self.table(x[..., 0].abs().clamp(max=3).to(torch.long))
        return torch.cat([h[:, :1], h.max(1).values.view(x.shape[0], -1)], dim=1) + self.level + code + shift


class Branching(nn.Module):
    def forward(self, x):
        return x if x.sum() > 0 else -x


class Noisy(nn.Module):
    def forward(self, x):
        return x + torch.randn(3)


class Unlisted(nn.Module):
    def forward(self, x):
        return torch.lgamma(x)


def hooked():
    module = nn.Sequential(nn.Linear(3, 2))
    module[0].register_forward_hook(lambda layer, inputs, output: 2 * output)
    return module


def mlp():
    layers = [nn.Linear(3, 8), nn.BatchNorm1d(8), nn.LeakyReLU(0.3), nn.Dropout(0.4), nn.Linear(8, 2)]
    return nn.Sequential(*layers)


def reload(module):
    file = io.BytesIO()
    torch.save(module_to_plain(module), file)
    file.seek(0)
    return module_from_plain(torch.load(file, weights_only=True))


@pytest.mark.parametrize("make", [Custom, mlp, lambda: nn.Linear(3, 2)])
def test_a_reloaded_module_computes_the_same(make):
    torch.manual_seed(0)
    module, x = make(), torch.randn(5, 3)
    stream = torch.get_rng_state()
    rebuilt = copy.deepcopy(reload(reload(module)))
    assert torch.equal(stream, torch.get_rng_state())
    assert list(rebuilt.state_dict()) == list(module.state_dict())
    trainable = [[(n, p.requires_grad) for n, p in m.named_parameters()] for m in (module, rebuilt)]
    assert trainable[0] == trainable[1]

    # Later weights and buffers must take effect, as they do when a checkpoint is loaded.
    module.load_state_dict({name: value + 1 for name, value in module.state_dict().items()})
    rebuilt.load_state_dict(module.state_dict())
    for training in (True, False):
        outputs = []
        for net in (module, rebuilt):
            torch.manual_seed(1)
            outputs.append(net.train(training)(x))
        torch.testing.assert_close(*outputs)


@pytest.mark.parametrize(
    "make", [Branching, Noisy, Unlisted, hooked, lambda: nn.Sequential(nn.GRUCell(3, 2))]
)
def test_a_module_that_cannot_be_described_must_be_passed_again(make):
    module = make()
    plain = module_to_plain(module)
    assert plain == {"opaque": type(module).__name__}
    with pytest.raises(ValueError, match=r"irl.load\(path, module=...\)"):
        module_from_plain(plain)


@pytest.mark.parametrize(
    "step",
    [
        ["call_function", "torch.lgamma", [{"step": 0}], {}],
        ["call_method", "numpy", [{"step": 0}], {}],
        ["call_function", "getattr", [{"step": 0}, "grad"], {}],
    ],
)
def test_steps_outside_the_allow_list_are_refused(step):
    plain = module_to_plain(mlp())
    plain["eval"][1] = step
    with pytest.raises(ValueError, match="does not allow"):
        module_from_plain(plain)


def test_layers_outside_the_allow_list_are_refused():
    plain = module_to_plain(mlp())
    plain["layers"]["0"]["kind"] = "Bilinear"
    with pytest.raises(ValueError, match="Bilinear"):
        module_from_plain(plain)
