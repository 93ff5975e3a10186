"""Segments of episodes, and judgements of which is the better."""

from irl_lightning.data.preferences.module import PreferenceDataModule

__all__ = ["PreferenceDataModule"]
