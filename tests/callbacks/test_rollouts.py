import numpy as np
import pytest

import irl_lightning as irl
from tests.estimators.problems import fit


@pytest.mark.slow
def test_a_policy_cloned_from_three_episodes_balances_the_pole(real_data):
    arrays = np.load(real_data / "gym/cartpole_expert.npz")
    rows = arrays["episode_ids"] < np.unique(arrays["episode_ids"])[3]
    parts = {
        key: arrays[key][rows] for key in ("observations", "actions", "next_observations", "episode_ids")
    }
    data = irl.PanelDataModule.from_arrays(**parts, terminals=np.zeros(rows.sum(), bool))
    rollouts = irl.Rollouts("CartPole-v1", episodes=3)
    result = fit(irl.GLADIUS(discount=0.99, anchor_action=0), data, callbacks=[rollouts])
    assert len(rollouts.returns) == 3 and rollouts.returns.mean() > 475

    falling_right, falling_left = [0, 0, 0.05, 0.5], [0, 0, -0.05, -0.5]
    assert (result.act(np.array(falling_right)), result.act(falling_left)) == (1, 0)
    assert result.act(dict(zip(result.columns, falling_right, strict=True))) == 1
    with pytest.raises(ValueError, match="holds the 4 values"):
        result.act([0.0, 1.0])
