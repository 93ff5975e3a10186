"""Reward models: modules from observations and actions to the reward, Q, V and the policy."""
