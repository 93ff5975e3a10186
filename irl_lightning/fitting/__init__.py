"""The parts of one fit under Lightning's Trainer: its set-up, its optimiser and its callbacks."""
