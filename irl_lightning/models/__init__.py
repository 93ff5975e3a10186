"""Reward models are modules that map observations and actions to the reward, Q, V and the policy."""

from irl_lightning.models.reward import RewardModel

__all__ = ["RewardModel"]
