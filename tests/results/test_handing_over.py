"""A result on its way elsewhere: pickled, as a PyTorch module, or saved without the training rows."""

import io
import pickle
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import irl_lightning as irl
from irl_lightning.data.batch import apply
from tests import stored_runs
from tests.stored_runs import STATES
from tests.tensor_models import DICT, IMAGE, cells_of, expected_reward, observations_of, result_of

RUNS = Path(__file__).parents[1] / "fixtures/format_1"


def stored(run):
    (checkpoint,) = (RUNS / run).rglob("*.ckpt")
    return stored_runs.load(checkpoint, run)


def test_a_table_takes_actions_by_position():
    result, states = stored("NFXP"), STATES.set_axis(list("abcde"))
    actions = pd.Series(["keep", "replace", "keep", "keep", "replace"])
    table, chosen = result.reward(states), result.reward(states, actions)
    assert chosen.to_dict() == {row: table.loc[row, a] for row, a in zip("abcde", actions, strict=True)}
    assert isinstance(result.reward(states.to_numpy()), pd.DataFrame)


def test_a_fitted_result_pickles_without_its_trainer_or_data():
    model, data = stored_runs.make_model("NFXP"), stored_runs.make_data("NFXP")
    result = irl.fit(model, data, logger=False, enable_checkpointing=False)
    state, pickled = torch.get_rng_state(), pickle.dumps(result)
    assert b"Trainer" not in pickled and b"irl_lightning.data" not in pickled
    for copy in (pickle.loads(pickled), deepcopy(result)):
        assert copy.predict(STATES).equals(result.predict(STATES))
        assert str(copy.summary()) == str(result.summary())
        assert copy.model.theta.data_ptr() != result.model.theta.data_ptr()
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("run", ["GLADIUS-opaque", "GLADIUS-module"])
def test_a_pickle_carries_the_users_module_and_the_rows(run):
    result = stored(run)
    interval, state = result.reward_interval(STATES), torch.get_rng_state()
    assert pickle.loads(pickle.dumps(result)).reward_interval(STATES).equals(interval)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("parts", [IMAGE, DICT])
def test_to_torch_is_plain_and_differentiable(parts):
    result, observations = result_of(parts), observations_of(parts, 5)
    expected, tensors = expected_reward(result, observations), apply(torch.from_numpy, observations)
    result.model.train()
    module, file = result.to_torch(), io.BytesIO()
    assert not module.training and result.model.net[3].training
    torch.save(module, file)
    assert b"lightning" not in file.getvalue()
    for each in (module, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        np.testing.assert_allclose(each(tensors).detach(), expected, atol=1e-6)
    np.testing.assert_allclose(module(apply(lambda t: t[:1], tensors)).detach(), expected[:1], atol=1e-6)

    floats, cells = (
        apply(lambda t: t.float().requires_grad_(), tensors),
        cells_of(observations).requires_grad_(),
    )
    module(floats).sum().backward()
    assert result.model.net[0].weight.grad is None
    result.model.eval().reward(cells).sum().backward()
    np.testing.assert_allclose(cells_of(apply(lambda t: t.grad.numpy(), floats)), cells.grad, atol=1e-8)
    with pytest.raises(AssertionError, match=r"must have shape \(n, 2, 5, 4\)"):
        module(apply(lambda t: t.movedim(min(1, t.ndim - 1), -1), tensors))


@pytest.mark.parametrize("run", ["DeepPQR-mixed", "NFXP-bins"])
def test_to_torch_takes_a_tables_columns_and_leaves_the_rows_behind(run):
    result = stored(run)
    states, module = stored_runs.MIXED_STATES if "mixed" in run else STATES, result.to_torch()
    np.testing.assert_allclose(module(result.model.schema.encode(states)).detach(), result.reward(states))
    assert result.model.seen_states.shape not in [each.shape for each in module.state_dict().values()]


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = torch.nn.GRU(20, 3, batch_first=True)

    def forward(self, cells):
        return self.gru(cells.view(-1, 2, 20))[0][:, -1]


def test_to_torch_makes_new_tensors_where_its_input_is():
    result, images = result_of(IMAGE), observations_of(IMAGE, 5)
    result.model.net = Recurrent()
    module = pickle.loads(pickle.dumps(result.to_torch()))
    np.testing.assert_allclose(module(torch.from_numpy(images)).detach(), result.reward(images), atol=1e-6)
    assert module.to("meta")(torch.from_numpy(images).to("meta")).shape == (5, 3)


def test_to_torch_names_a_module_that_cannot_be_traced():
    with pytest.raises(ValueError, match="branches on the values"):
        stored("GLADIUS-opaque").to_torch()


def test_onnx_can_take_a_table_of_numbers_as_one_input(tmp_path):
    table = stored_runs.BUS.simulate(20, 20, seed=0).assign(make=lambda frame: 10 + 10 * (frame["id"] % 2))
    data = irl.PanelDataModule(
        table, **stored_runs.BUS.columns | {"state": ["make", "mileage"]}, categorical=["make"]
    )
    model = irl.Logit(
        utility={"replace": "a + b * mileage + c * (make == 20)"}, parameters=dict.fromkeys("abc", 0.0)
    )
    result = irl.fit(model, data, logger=False, enable_checkpointing=False)
    result.export(tmp_path / "reward.onnx", single_input=True)
    states = np.array([[10.0, 1], [20, 3], [15, 3]])
    (reward,) = onnxruntime.InferenceSession(tmp_path / "reward.onnx").run(None, {"observations": states})
    np.testing.assert_allclose(reward[:2], result.reward(states[:2]))
    assert np.isnan(reward[2]).all()
    with pytest.raises(ValueError, match="'depot' holds text"):
        stored("DeepPQR-mixed").export(tmp_path / "text.onnx", single_input=True)


@pytest.mark.parametrize(("run", "warns"), [("GLADIUS-unfinished", True), ("NFXP", False)])
def test_exporting_an_unfinished_run_warns(run, warns, tmp_path):
    result = stored(run)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.export(tmp_path / "reward.csv")
    assert any("unfinished run" in str(each.message) for each in caught) == warns


def test_a_run_saved_without_rows_holds_none_and_says_what_needs_them(tmp_path):
    result, states = stored("DeepPQR-mixed"), stored_runs.MIXED_STATES
    loads = result.model.seen_states[:, result.model.schema.state.index("load")].sort()[0][1:-1].numpy()
    result.save(tmp_path / "whole")
    (tmp_path / "whole/events.out.tfevents.1").write_text("figures")
    whole = irl.load(tmp_path / "whole")
    whole.save(tmp_path / "bare", rows=False)

    def values_in(folder):
        content = b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file())
        return sum(value.tobytes() in content for value in loads)

    assert (values_in(tmp_path / "whole"), values_in(tmp_path / "bare")) == (len(loads), 0)
    assert not list((tmp_path / "bare").glob("events*"))
    assert whole.model.observed is not None and len(whole.model.seen_states)

    bare = irl.load(tmp_path / "bare")
    assert bare.predict(states).equals(result.predict(states))
    assert str(bare.summary()) == str(result.summary())
    bare.export(tmp_path / "given.csv", states=states)
    for ask in (
        lambda: bare.reward_interval(states),
        lambda: bare.counterfactual(ban="keep"),
        lambda: bare.audit(states),
        lambda: bare.export(tmp_path / "reward.csv"),
        lambda: bare.report(tmp_path / "report.html"),
        bare.plot,
    ):
        with pytest.raises(ValueError, match="saved with rows=False"):
            ask()
    with pytest.raises(ValueError, match="to a new folder"):
        whole.save(tmp_path / "whole", overwrite=True, rows=False)


@pytest.mark.filterwarnings("ignore:This NFXP is defined on a table")
def test_other_discounts_need_the_data_and_not_the_saved_rows(tmp_path):
    whole, data = stored("NFXP"), stored_runs.make_data("NFXP")
    whole.save(tmp_path, rows=False)
    expected, found = (
        irl.discount_sensitivity(result, data, discounts=[0.5]) for result in (whole, irl.load(tmp_path))
    )
    assert found["reward_change"].item() > 0
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("run", ["NFXP", "GLADIUS-tabular"])
def test_a_table_of_states_stays_and_is_named(run, tmp_path):
    result = stored(run)
    with pytest.warns(UserWarning, match="table of states, which is saved even"):
        result.save(tmp_path, rows=False)
    bare = irl.load(tmp_path)
    assert bare.predict(STATES).equals(result.predict(STATES))
    if run == "NFXP":
        assert bare.counterfactual(ban="keep").policy.equals(result.counterfactual(ban="keep").policy)
