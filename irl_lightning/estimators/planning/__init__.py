"""The inverse RL baselines that plan on a finite model."""
