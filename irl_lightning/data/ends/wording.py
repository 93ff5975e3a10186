"""What a review of the ends says: the cause, and then either the repair or the remedy."""

from dataclasses import dataclass

_RESET = "Gymnasium's vector environments"
_CLOCK = "If the process does end then, add the number of the step to the state"

# For each fault: what the data show, what the repair does, the remedy for arrays, and that for a table.
_TEXTS = {
    "padding": (
        "The last {n:,} rows hold only zeros, as the unfilled part of a replay buffer does.",
        "They are given a weight of zero. If they are real, give `episode_ids`.",
        "Leave them out. If they are real, give `episode_ids`.",
        "",
    ),
    "late": (
        "{n:,} ends are marked a row late: the flag is on the first row after a reset.",
        "",
        "Move each flag to the row before in its environment, or give the flags as `episode_starts`.",
        "Move each flag in {flags} to the row before.",
    ),
    "goal": (
        "{flags} marks {n:,} rows as terminal although the episode goes on from there, as flags for reaching "
        "a goal do.",
        "The flags are not read as terminal. If the process does end there, drop the rest of each episode.",
        "If the process goes on, clear those flags. If it ends there, drop the rest of each episode.",
        "If the process goes on, clear those flags. If it ends there, drop the rows that follow, or add to "
        "`id` a column that numbers the episodes.",
    ),
    "goes on": (
        "{flags} marks {n:,} rows as terminal, but the row below goes on from their next observation.",
        "",
        "If the flags mark a goal or a time limit, clear them. If the row below is a reset, as in "
        f"{_RESET}, drop it. If all is right, set `next_observations` to NaN in those rows, or give "
        "`episode_ids` that change there.",
        "",
    ),
    "next step": (
        "{n:,} rows that follow an end lead from its last observation to the next episode's first. They are "
        f"resets and not decisions: {_RESET} spend a step on each.",
        "They are given a weight of zero. Drop them to avoid this warning.",
        "Drop the row after each end.",
        "Drop the row after each terminal row.",
    ),
    "same step": (
        "In {n:,} rows at which an episode is cut off, the next observation is the first of the next "
        "episode, as when an environment resets in the same step.",
        'They count as choices whose outcome is unknown. To use it, store info["final_obs"] there.',
        'Store the last observation there, which Gymnasium gives as info["final_obs"], or drop those rows.',
        "",
    ),
    "period": (
        "The state starts afresh every {steps:,} steps, in {n:,} rows that mark no end, as it does at a "
        "reset after a time limit.",
        "Episodes are taken to be cut off there. If they end there, mark those rows in `terminals`; if the "
        "jump is part of the process, add the number of the step to the state.",
        "Drop those rows. If the jump is part of the process, add the number of the step to the state.",
        "Add to `id` a column that numbers the episodes. If the jump is part of the process, add the "
        "position in the cycle to the state.",
    ),
    "leaps": (
        "{n:,} rows that mark no end leap back to near the first observation, as a reset does. They are read "
        "as outcomes of their actions.",
        "",
        "If episodes end there, mark those rows in `terminals` or `timeouts`. If not, give `episode_ids`.",
        "",
    ),
    "dead ends": (
        "{n:,} episodes stop early, in states in which no action is ever taken, but no end is marked. They "
        "are read as cut off.",
        "",
        "If the process ends there, mark their last rows in `terminals`; if not, mark them in `timeouts`.",
        "",
    ),
    "time limit": (
        "{n:,} episodes are marked terminal after exactly {steps:,} steps, the most of any, and nothing in "
        "their last states sets them apart. That is what a time limit looks like.",
        f"They are read as cut off. {_CLOCK}.",
        "They are read as terminal, with no future, which distorts the reward. If a time limit cut them, "
        "mark them in `timeouts` and not in `terminals`; in a list of episodes, set terminal=False. "
        f"{_CLOCK}.",
        "They are read as terminal, with no future, which distorts the reward. If only the record stops, "
        f"clear those flags in {{flags}}. {_CLOCK}, or clear them and give the estimator a `horizon`.",
    ),
    "last period": (
        "{flags} marks {n:,} rows of the last period as terminal, and nothing in their states sets them "
        "apart. That is what a time limit on the record looks like.",
        "",
        "",
        "They are read as terminal, with no future, which distorts the reward. If only the record stops, "
        "clear those flags. If the process does end then, add the period to the state.",
    ),
    "dones": (
        "`dones` does not tell terminal states from time limits. The longest episode ({steps} steps) is "
        "taken to be cut by a time limit, and any shorter one to end in a terminal state.",
        "",
        "Give `terminals` or `timeouts` to say otherwise.",
        "",
    ),
    "lanes": (
        "The rows seem to come from {n:,} environments in turn, as a vector environment stores them step by "
        "step, so a row does not lead to the row below.",
        "Each is taken to lead to the row {n:,} below. If that is wrong, give `episode_ids`.",
        "If so, give episode_ids=numpy.arange(len(actions)) % {n}. If not, give any other `episode_ids`, or "
        "`next_observations`.",
        "",
    ),
}


@dataclass(frozen=True)
class Wording:
    """How to speak of one form of data, and whether its rows can be repaired."""

    flags: str  # what holds the terminal flags
    repairs: bool
    is_table: bool = False

    def message(self, kind: str, repaired: bool, **facts: int) -> str:
        cause, repair, for_arrays, for_table = _TEXTS[kind]
        advice = repair if repaired else for_table if self.is_table else for_arrays
        return f"{cause} {advice}".format(flags=self.flags, **facts)


ARRAYS = Wording("`terminals`", repairs=True)
DATASET = Wording("`terminals`", repairs=False)
