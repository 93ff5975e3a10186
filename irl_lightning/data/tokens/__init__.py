"""Sequences of tokens, which a causal model reads whole."""

from irl_lightning.data.tokens.module import TokenDataModule

__all__ = ["TokenDataModule"]
