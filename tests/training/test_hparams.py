"""Runs of different estimators make one HParams table, as TensorBoard's own backend reads them."""

import pytest
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups, metadata

import irl_lightning as irl
from tests.estimators.problems import ANCHOR, UTILITY, bus_data


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_different_estimators_share_one_table(tmp_path):
    models = {
        "a": irl.Logit(utility=UTILITY["utility"], parameters=UTILITY["parameters"]),
        "b": irl.GLADIUS(**ANCHOR, q="tabular", bellman_weight=0.25),
        "c": irl.DeepPQR(**ANCHOR | {"anchor_reward": "-5 + 0 * mileage"}, q="linear"),
    }
    for name, model in models.items():
        irl.fit(model, bus_data(val_fraction=0.2), out=tmp_path / name, max_epochs=2, min_epochs=1)
    events = EventMultiplexer().AddRunsFromDirectory(str(tmp_path))
    events.Reload()
    layouts = [tags[metadata.EXPERIMENT_TAG] for tags in events.PluginRunToTagToContent("hparams").values()]
    assert len(layouts) == 3 and len(set(layouts)) == 1

    # As the page asks: with a filter on every column, which fails on a value of the other type.
    request = api_pb2.ListSessionGroupsRequest(slice_size=9, allowed_statuses=api_pb2.Status.values())
    columns = metadata.parse_experiment_plugin_data(layouts[0]).hparam_infos
    for column in columns:
        numeric = column.type == api_pb2.DATA_TYPE_FLOAT64
        everything = {"filter_interval": {"min_value": -1e9, "max_value": 1e9}} if numeric else {}
        request.col_params.add(hparam=column.name, **everything or {"filter_regexp": ".*"})
    backend = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(events, str(tmp_path))))
    rows = list_session_groups.Handler(RequestContext(), backend, "", request).run().session_groups

    assert [row.hparams["estimator"].string_value for row in rows] == ["Logit", "GLADIUS", "DeepPQR"]
    assert all(set(row.hparams) <= {column.name for column in columns} for row in rows)
    assert all("val/log_likelihood" in {value.name.tag for value in row.metric_values} for row in rows)
    assert rows[1].hparams["bellman_weight"].number_value == 0.25 and "bellman_weight" not in rows[0].hparams
    assert "trainer.min_epochs=1" in rows[2].hparams["other"].string_value
