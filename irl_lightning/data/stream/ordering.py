"""Sort one bucket by id and time, and make the checks that need all the labels or a whole id."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from irl_lightning.data.ingest.tables import check_choices, repeated_rows
from irl_lightning.data.schema import Schema
from irl_lightning.data.stream.buckets import Bucket
from irl_lightning.data.stream.encoder import Encoder
from irl_lightning.data.table_layout import require_an_action

# Preparing a bucket takes several times its size in memory.
MAX_ID_BYTES = 96 * 2**20


def sort_bucket(bucket: Bucket, encoder: Encoder, schema: Schema) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order, with their final codes and times, and whether each is its id's first."""
    table, layout = encoder.table, encoder.layout
    if bucket.low == bucket.high and bucket.rows > (limit := MAX_ID_BYTES // encoder.dtype.itemsize):
        row = int(np.frombuffer(next(bucket.batches())["row"][0].as_py(), encoder.dtype)["row"][0])
        name = ", ".join(f"{name}={value}" for name, value in table.cells(row, layout["id"]))
        raise ValueError(
            f"The id ({name}) has {bucket.rows:,} rows, and a streamed id may have {limit:,}, since it is "
            "sorted in memory. Add to `id` a column that cuts it into spells, or set `stream` to false."
        )
    rows, ids = bucket.read(encoder.dtype)
    keys, times = rows["key"].copy(), encoder.clock.convert(rows["time"].copy())
    order = np.lexsort((times, keys))
    same_id = _same_id(ids, order)
    if (same_id != (np.diff(keys[order]) == 0)).any():
        # Different ids have one hash, and their rows may be interleaved.
        ranks = [pc.rank(column, tiebreaker="dense").to_numpy() for column in ids]
        order = np.lexsort((times, *ranks, keys))
        same_id = _same_id(ids, order)
    rows, times = rows.take(order), times[order]
    rows["time"] = times
    rows["action"] = encoder.codes[schema.action][rows["action"]]
    for name in schema.categories:
        column = rows["state"][:, schema.state.index(name)]
        column[:] = encoder.codes[name][column.astype(np.int64)]

    def where(position: int) -> str:
        return table.where(int(rows["row"][position]))

    if layout["available"]:
        open_actions = np.ones((len(rows), len(schema.actions)), dtype=bool)
        for k, label in enumerate(layout["available"]):
            open_actions[:, schema.action_index(label, "available")] = rows["available"][:, k]
        require_an_action(open_actions, schema.available, where)
        check_choices(open_actions, rows["action"], schema, where)
    repeated = same_id & (times[1:] == times[:-1])
    if repeated.any():
        one = int(repeated.argmax())
        cells = table.cells(int(rows["row"][one]), [*layout["id"], layout["time"]])
        raise repeated_rows(cells, where(one), where(one + 1))
    return rows, np.append(True, ~same_id)


def _same_id(ids: list[pa.Array], order: np.ndarray) -> np.ndarray:
    same = np.ones(len(order) - 1, dtype=bool)
    for column in ids:
        ordered = column.take(order)
        same &= pc.equal(ordered[1:], ordered[:-1]).to_numpy(zero_copy_only=False)
    return same
