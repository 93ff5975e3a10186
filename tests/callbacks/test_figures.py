import numpy as np
import pytest
from matplotlib.colors import to_rgb

import irl_lightning as irl
from irl_lightning.callbacks.figures import observed_sample, true_sample
from irl_lightning.callbacks.pacing import Pacer
from irl_lightning.callbacks.reading import read
from irl_lightning.callbacks.truth import Truth
from irl_lightning.plots.averages import Averages, averages
from irl_lightning.plots.overview import overview
from irl_lightning.plots.plot import color, pixels


def curves(model, sample):
    return averages(model, sample, *read(model, sample.states))


def test_curves_follow_the_column_that_matters():
    env = irl.envs.Bus(noise_columns=1)
    panel = env.simulate(n_agents=100, n_periods=30, seed=0)
    data = irl.PanelDataModule(panel, **env.columns | {"state": ["noise_1", "mileage"]})
    model = irl.TDCCP(discount=0.95, utility=env.utility, parameters=env.parameters)
    irl.fit(model, data, logger=False, enable_checkpointing=False)

    observed = curves(model, observed_sample(data.rows))
    assert observed.column == "mileage"
    shares = (panel["action"] == "replace").groupby(panel["mileage"]).mean()
    np.testing.assert_allclose(observed.references["policy"][:, 1], shares)
    true = curves(model, true_sample(Truth(env.mdp, data.schema, data.rows)))
    np.testing.assert_allclose(true.references["reward"], env.mdp.reward)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ticks", [None, ["$a_", "北"]])
def test_labels_are_plain_text_and_gaps_are_allowed(ticks):
    fitted = {"reward": np.array([[0.0, np.nan], [1.0, np.nan]])}
    image = pixels(overview(Averages(r"$\cost{$", np.arange(2.0), ticks, ["$1 or $^", "_b"], fitted, {}, "")))
    first, second = (np.isclose(image[:200] / 255, to_rgb(color(pen))).all(axis=2).any() for pen in (0, 1))
    assert first and not second


def test_a_slow_job_waits_its_turn(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("irl_lightning.callbacks.pacing.perf_counter", lambda: now[0])
    pacer = Pacer(share=0.1)
    with pacer.running():
        now[0] = 2.0
    now[0] = 19.0
    assert not pacer.due()
    now[0] = 21.0
    assert pacer.due()
