"""Ids in a form on which all files agree, and their hashes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from irl_lightning.data.columns import Where, factorise, numbers
from irl_lightning.data.ingest.ids import warn_of_odd_ids


def read_id(column: pd.Series, where: Where, numeric: bool) -> pa.Array:
    """int64 if the column is `numeric` in every file, and text otherwise. Equal ids get equal values."""
    warn_of_odd_ids(column, where)
    if numeric:
        if column.dtype.kind in "iu":
            return pa.array(column.to_numpy().astype(np.int64, copy=False))
        values = numbers(column, where)
        whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
        return pa.array(np.where(whole, np.where(whole, values, 0).astype(np.int64), values.view(np.int64)))
    if pd.api.types.infer_dtype(column) == "string" or _text_categories(column):
        text = pa.chunked_array(pa.array(column)).cast(pa.large_string()).combine_chunks()
        if not text.null_count and pc.min(pc.binary_length(pc.utf8_trim_whitespace(text))).as_py():
            return text
    # Label by label, which is slow where ids are many, and names the row of an empty one.
    codes, labels = factorise(column, where)
    return pa.array([str(label) for label in labels], pa.large_string()).take(codes)


def hash_ids(ids: Sequence[pa.Array]) -> np.ndarray:
    """An int64 of 0 or more per row, the same in every process and run."""
    key = np.zeros(len(ids[0]), dtype=np.uint64)
    for column in ids:
        if pa.types.is_integer(column.type):
            key ^= column.to_numpy().view(np.uint64)
        else:
            coded = column.dictionary_encode()
            texts = coded.dictionary.to_numpy(zero_copy_only=False)
            key ^= pd.util.hash_array(texts, categorize=False)[coded.indices.to_numpy()]
        key = mix(key)
    return (key >> np.uint64(1)).view(np.int64)


def mix(bits: np.ndarray) -> np.ndarray:
    """SplitMix64: a one-to-one scrambling of uint64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def _text_categories(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type == "string"
