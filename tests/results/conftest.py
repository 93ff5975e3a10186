import pandas as pd
import pytest

import irl_lightning as irl


@pytest.fixture(scope="session")
def panel() -> pd.DataFrame:
    """Buses with a text column, a numeric category and an action that is not always open."""
    frame = irl.envs.Bus().simulate(n_agents=60, n_periods=40, seed=0)
    frame["depot"] = frame["id"].map(lambda bus: ["north", "süd"][bus % 2])
    frame["make"] = frame["id"].map(lambda bus: [10, 20, 30][bus % 3])
    frame["can_keep"] = (frame["mileage"] < 8) | (frame["action"] == "keep")
    return frame


@pytest.fixture(scope="session")
def tabular(panel, tmp_path_factory) -> irl.Result:
    data = irl.PanelDataModule(
        panel, id="id", time="t", state=["mileage"], action="action", available={"keep": "can_keep"}
    )
    model = irl.GLADIUS(discount=0.95, anchor_action="replace", anchor_reward=-5.0, q="tabular", scale=2.0)
    return irl.fit(model, data, out=tmp_path_factory.mktemp("tabular"), callbacks=[irl.ExactDP()])


@pytest.fixture(scope="session")
def neural(panel) -> irl.Result:
    state = ["depot", "mileage", "make"]
    data = irl.PanelDataModule(panel, id="id", time="t", state=state, action="action", categorical=["make"])
    model = irl.DeepPQR(discount=0.95, anchor_action="replace", anchor_reward=-5.0)
    return irl.fit(model, data, logger=False, enable_checkpointing=False)
