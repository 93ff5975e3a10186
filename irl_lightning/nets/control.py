"""The policy network for continuous actions."""

from torch import Tensor, nn

from irl_lightning.data import Schema
from irl_lightning.data.batch import Observations
from irl_lightning.nets.density import DensityHead
from irl_lightning.nets.design import Design
from irl_lightning.nets.network import Network


class PolicyNetwork(Network):
    """A network whose first outputs are those that `density` reads. `extra` others follow them."""

    def __init__(self, schema: Schema, encoder: nn.Module | str, design: Design, extra: int = 0) -> None:
        assert schema.controls is not None
        density = DensityHead(schema.controls)
        super().__init__(schema, density.size + extra, encoder, design)
        self.density = density
        self.start[0, : density.size] = density.start()

    def log_policy(self, observations: Observations, actions: Tensor) -> Tensor:
        """log π(a|s), [N]."""
        return self.density.log_prob(self(observations), actions)
