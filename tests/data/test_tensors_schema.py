import warnings

import numpy as np
import pytest
import torch

from irl_lightning.data.schema import Schema
from irl_lightning.data.tensor_layout import Part, cell_names

IMAGES = np.arange(48, dtype=np.uint8).reshape(2, 2, 3, 4) * 5
PICTURE = Part(None, (2, 3, 4), True)
PAIR = (Part("view", (2, 3, 4), True), Part("speed", (), False))


def schema(*parts, mean=100.0):
    cells = cell_names(parts)
    return Schema(
        cells, {}, (0, 1), "actions", (None, None), (mean,) * len(cells), (1.0,) * len(cells), "", parts
    )


def test_an_array_in_its_own_shape_flat_or_as_a_table():
    one, flat = schema(PICTURE), IMAGES.reshape(2, 24)
    table = one.as_frame(IMAGES)
    forms = (
        IMAGES,
        torch.from_numpy(IMAGES),
        IMAGES.tolist(),
        IMAGES.astype(">u2"),
        flat,
        table.iloc[:, ::-1],
    )
    for given in forms:
        states = one.encode(given)
        assert states.dtype == torch.float64 and states.tolist() == flat.tolist()
        assert one.availability(given).tolist() == [[True, True]] * 2
    assert one.encode(IMAGES[::-1]).tolist() == flat[::-1].tolist()
    assert one.encode(IMAGES[:0]).shape == (0, 24)
    assert one.describe(states[0]) == "x0=0, x1=5, x2=10, x3=15, x4=20, x5=25, x6=30, x7=35, ..."


def test_a_dict_is_read_in_the_order_of_training():
    pair = schema(*PAIR)
    states = pair.encode({"speed": [0.5, 2.0], "view": IMAGES})
    assert states.tolist() == np.c_[IMAGES.reshape(2, 24), [0.5, 2.0]].tolist()
    assert pair.encode(states).equal(states) and pair.encode(pair.decode(states)).equal(states)


@pytest.mark.parametrize(
    ("parts", "given", "message"),
    [
        ([PICTURE], IMAGES[0], r"shape \(n, 2, 3, 4\).*first axis"),
        ([PICTURE], IMAGES.transpose(0, 2, 3, 1), "axes in that order"),
        ([PICTURE], {"view": IMAGES}, "must be one array"),
        ([PICTURE], np.where(IMAGES > 200, np.nan, IMAGES), "Row 1 of `observations`.*NaN"),
        ([PICTURE], IMAGES.astype(str), "real numbers"),
        (PAIR, {"view": IMAGES}, "keys 'view', 'speed'"),
        (PAIR, {"view": IMAGES, "speed": [1.0]}, "'view' has 2, 'speed' has 1"),
    ],
)
def test_other_observations_are_refused(parts, given, message):
    with pytest.raises(ValueError, match=message):
        schema(*parts).encode(given)


def test_pixels_on_the_other_scale_draw_a_warning():
    with pytest.warns(UserWarning, match="undivided"):
        schema(PICTURE).encode(IMAGES / 255)
    with pytest.warns(UserWarning, match="Scale them"):
        schema(Part(None, (2, 3, 4), False), mean=0.5).encode(IMAGES)
    with warnings.catch_warnings(action="error"):
        schema(PICTURE).encode(IMAGES.astype(float))
        schema(PICTURE, mean=0.5).encode((IMAGES > 99).astype(float))
