import pytest

import irl_lightning as irl


@pytest.fixture(scope="session")
def bus():
    return irl.envs.Bus()


@pytest.fixture(scope="session")
def buses(bus):
    return bus.simulate(n_agents=300, n_periods=50, seed=0)


@pytest.fixture(scope="session")
def fitted(bus, buses, tmp_path_factory):
    """Fit a model, and read it back from its checkpoint alone."""

    def fit(model, frame=buses, **columns):
        data = irl.PanelDataModule(frame, **bus.columns | columns)
        folder = tmp_path_factory.mktemp("run")
        irl.fit(model, data, out=folder, logger=False, enable_progress_bar=False)
        return irl.load(folder / "checkpoints/last.ckpt")

    return fit


@pytest.fixture(scope="session")
def nfxp(bus, fitted):
    return fitted(
        irl.NFXP(discount=0.95, utility=bus.utility, parameters=bus.parameters, transitions=bus.mdp)
    )
