"""Gridworld: how much of the expert's lead over random play max-margin's policy keeps, in %.

A policy's value is its expected discounted true reward from the simulator's starts. The figure is
(value − random play's) / (the expert's − random play's), which no constant or factor in the reward changes.
Without the shocks, a policy can pass 100 by being greedier than the expert. With them, none can.
"""

import torch
from benchmarks import shared

import irl_lightning as irl

WORLDS = {
    "5 by 5": {},
    "5 by 5, ending at the goal": {"terminal": True},
    "8 by 8 with walls": {"size": 8, "walls": [(3, col) for col in range(2, 8)]},
}
PANELS = [(30, 20), (300, 5), (300, 50)]


def lead_kept(env: irl.envs.Gridworld, policy: torch.Tensor, shocks: bool) -> float:
    mdp = env.mdp

    def value(chances: torch.Tensor) -> float:
        flow = (chances * mdp.reward - shocks * torch.xlogy(chances, chances)).sum(1)
        return float(mdp.continuation.resolvent(chances, mdp.discount).solve(flow)[:-1].mean())

    random = value(torch.full_like(policy, 1 / mdp.n_actions))
    return 100 * (value(policy) - random) / (value(irl.solve(mdp).policy) - random)


def measure(world: str, agents: int, periods: int, seed: int) -> list[float]:
    env = irl.envs.Gridworld(**WORLDS[world])
    data = irl.PanelDataModule(env.simulate(agents, periods, seed), **env.columns)
    names = dict.fromkeys(env.parameters, 0.0)
    model = irl.MaxMargin(
        discount=env.mdp.discount, utility=env.utility, parameters=names, transitions=env.mdp
    )
    result = shared.fit(model, data, seed=seed)
    tables = result.model.mixed_policy(), result.policy(env.mdp.states)
    mixed, soft = (torch.tensor(table[list(env.mdp.actions)].to_numpy()) for table in tables)
    return [lead_kept(env, mixed, False), lead_kept(env, soft, False), lead_kept(env, soft, True)]


def run(seeds: int = 20) -> None:
    names = "mixed_policy", "result.policy", "result.policy, with the shocks"
    shared.header("world", "agents", "periods", *(f"{name} (worst seed)" for name in names))
    cases = [(world, *panel) for world in WORLDS for panel in PANELS]
    for case, figures in shared.by_case(measure, cases, seeds):
        shared.row(*case, *(f"{shared.mean_and_error(each, 1)} ({each.min():.1f})" for each in figures))
