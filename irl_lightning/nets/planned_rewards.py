"""The rewards that a planner can fit: a network's, and a utility with named parameters.

Called on states [n, D] and their menus of coded actions [n, m, K], both answer in units of σ.
"""

import torch
from torch import Tensor, nn

from irl_lightning.nets.constants import Constants
from irl_lightning.nets.network import Network
from irl_lightning.nets.utility import Utility


class NetworkReward(nn.Module):
    """A network with an output for each entry of the action's code, or with one for a reward of the state."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network, self.of_state = network, len(network.bias) == 1

    def forward(self, states: Tensor, codes: Tensor) -> Tensor:
        """Return the reward [n, m], or [n, 1] if it is the same for every action."""
        outputs = self.network(states).double()
        return outputs if self.of_state else (codes * outputs[:, None]).sum(2)

    def terms(self, states: Tensor, outputs: Tensor) -> Tensor:
        """Return the functions of the state [n, j] that a planner's features must span exactly: none."""
        return states[:, :0]


class NamedReward(Constants):
    """A utility of discrete actions, at the parameters `theta`. Its methods are those of `NetworkReward`."""

    network, of_state = None, False
    theta: Tensor
    pivot: Tensor  # the parameters at which `terms` takes the utility's slopes

    def __init__(self, utility: Utility, scale: float) -> None:
        super().__init__()
        self.utility, self.scale = utility, scale
        self.register_constant("theta", utility.start.clone())
        self.register_constant("pivot", utility.start.clone())

    def forward(self, states: Tensor, codes: Tensor) -> Tensor:
        return self.at(states, self.theta)

    def at(self, states: Tensor, theta: Tensor) -> Tensor:
        """Return the reward [n, A] at other parameters."""
        return self.utility(states, theta, self.utility.defined(states)) / self.scale

    def slopes(self, states: Tensor, theta: Tensor) -> Tensor:
        """Return the reward's derivatives [n, A, k] in the parameters."""
        return self.utility.linearise(states, theta)[1] / self.scale

    def terms(self, states: Tensor, outputs: Tensor) -> Tensor:
        """Return the utility's terms, and what they and the shocks pay under the policy network's outputs."""
        offset, slopes = (
            each.nan_to_num(0.0, 0.0, 0.0) for each in self.utility.linearise(states, self.pivot)
        )
        log_policy = outputs.double().log_softmax(1)
        policy = log_policy.exp()
        paid = (policy[..., None] * slopes).sum(1)
        return torch.cat([offset, slopes.flatten(1), paid, log_policy, policy, policy * log_policy], 1)
