"""The density of an action with many parts, against the multivariate normal that it stands for."""

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.utils.flop_counter import FlopCounterMode

import irl_lightning as irl
from irl_lightning.data.controls import Controls
from irl_lightning.nets import density
from irl_lightning.nets.density import COMPONENTS, LEAST_SCALE, DensityHead
from tests.controls.kit import arrays, fit


def random_head(parts, rows):
    torch.manual_seed(0)
    head = DensityHead(Controls.within(None, parts))
    return head, 0.3 * torch.randn(rows, head.size).double()


def test_it_is_the_mixture_that_its_slopes_define():
    head, outputs = random_head(7, 3)
    logits, centres, log_scales, slopes = outputs.view(3, COMPONENTS, -1).split([1, 7, 7, 21], 2)
    links = torch.eye(7).double().repeat(3, COMPONENTS, 1, 1)
    links[..., *torch.tril_indices(7, 7, -1)] = -slopes
    root = links.inverse() * (LEAST_SCALE + log_scales.exp())[..., None, :]
    actions, levels = torch.randn(3, 7).double(), torch.rand(1, COMPONENTS, 7).double()
    each = MultivariateNormal(centres, scale_tril=root.tril()).log_prob(actions[:, None])
    torch.testing.assert_close(
        head.log_prob(outputs, actions), (logits[..., 0].log_softmax(1) + each).logsumexp(1)
    )
    drawn = centres + (root @ torch.special.ndtri(levels)[..., None])[..., 0]
    torch.testing.assert_close(head.at_quantiles(outputs, levels)[0][:, 0], drawn)


def test_the_mode_is_the_same_in_pieces_and_beats_every_peak(monkeypatch):
    head, outputs = random_head(7, 10)
    whole = head.mode(outputs)
    monkeypatch.setattr(density, "PIECE_CELLS", 3 * COMPONENTS * 49)
    torch.testing.assert_close(head.mode(outputs), whole)
    assert (head.log_prob(outputs, whole) > head.draw_each(outputs, at_peaks=True)[1].amax(1)).all()


class Largest(torch.overrides.TorchFunctionMode):
    """Counts the numbers in the largest tensor that is made, and in all of them."""

    most = total = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        made = function(*args, **kwargs or {})
        if isinstance(made, torch.Tensor) and made._base is None:
            self.most, self.total = max(self.most, made.numel()), self.total + made.numel()
        return made


@pytest.mark.parametrize("method", ["mode", "sample"])
def test_the_work_for_56_parts_is_in_proportion_to_the_outputs(method, monkeypatch):
    head, outputs = random_head(56, 8)
    monkeypatch.setattr(density, "PIECE_CELLS", 4 * COMPONENTS * 56**2)
    with FlopCounterMode(display=False) as flops, Largest() as made:
        getattr(head, method)(outputs)
    assert made.most <= outputs.numel()
    assert flops.get_total_flops() + made.total < (500 if method == "mode" else 10) * outputs.numel()


def test_too_many_parts_are_refused():
    rows = arrays()
    rows["actions"] = torch.randn(len(rows["actions"]), 129).numpy()
    with pytest.raises(ValueError, match="129 parts, and the limit is 128"):
        fit(irl.BehaviorCloning(), irl.TransitionDataModule(rows), max_steps=1)
