"""A state-only reward on a gridworld: its recovery, and the value that it loses once the walls move."""

import numpy as np
import torch
from benchmarks import shared

import irl_lightning as irl
from irl_lightning.dp import policy_value

# A wall across the middle row, whose gap moves from the right edge to the left.
BEFORE, AFTER = [(2, col) for col in range(4)], [(2, col) for col in range(1, 5)]
PERIODS = 20
MODELS = {
    "MaxCausalEntropy": {"state_only": True},
    "MaxCausalEntropy neural": {"state_only": True, "reward": "neural"},
    "AIRL": {"state_only": True},
    "AIRL neural": {"state_only": True, "reward": "neural"},
    "AIRL state-action": {},
    "BehaviorCloning": {},
}


def measure(name: str, agents: int, seed: int) -> tuple[float, float, float]:
    """The correlation with the true reward without walls and with them, then the value lost."""
    correlations = []
    for env in (irl.envs.Gridworld(), irl.envs.Gridworld(walls=BEFORE)):
        data = irl.PanelDataModule(env.simulate(agents, PERIODS, seed), **env.columns)
        estimator = getattr(irl, name.split()[0])(discount=env.mdp.discount, **MODELS[name])
        result, cells = shared.fit(estimator, data, seed=seed), env.mdp.states
        truth = env.reward(cells)
        pair = result.reward(cells)[truth.columns].to_numpy().ravel(), truth.to_numpy().ravel()
        correlations.append(np.corrcoef(*pair)[0, 1])
    return *correlations, value_lost(result, irl.envs.Gridworld(walls=AFTER).mdp)


@torch.no_grad()
def value_lost(result: irl.Result, moved: irl.FiniteMDP) -> float:
    """Against the best policy, averaged over the cells. One was a wall, which the data never show."""
    model = result.model
    if isinstance(model, irl.BehaviorCloning):
        policy = result.policy(moved.states)[list(moved.actions)].to_numpy()
    else:
        order = [model.schema.actions.index(action) for action in moved.actions]
        reward = model.reward(model.schema.encode(moved.states))[:, order]
        policy = irl.solve(irl.FiniteMDP(moved.transitions, reward, moved.discount)).policy
    return float((irl.solve(moved).value - policy_value(moved, policy)).mean())


def run(seeds: int = 10) -> None:
    shared.header("estimator", "agents", "correlation (lowest)", "with walls (lowest)", "value lost")
    cases = [(name, agents) for agents in (200, 1000) for name in MODELS]
    for case, (*correlations, lost) in shared.by_case(measure, cases, seeds):
        cells = (f"{each.mean():.3f} ({each.min():.3f})" for each in correlations)
        shared.row(*case, *cells, shared.mean_and_error(lost))
