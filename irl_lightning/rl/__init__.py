"""A learned reward at work in reinforcement learning. It needs Gymnasium."""

from importlib.util import find_spec

if not find_spec("gymnasium"):
    raise ModuleNotFoundError('RewardWrapper needs the rl extra. Run: pip install "irl-lightning[rl]"')

from irl_lightning.rl.wrapper import RewardWrapper

__all__ = ["RewardWrapper"]
