"""From files, tables and transition arrays to checked, encoded and collapsed transitions."""

from irl_lightning.data.batch import Batch
from irl_lightning.data.io.files import ReadOptions, read_table, write_table
from irl_lightning.data.labels import suggest
from irl_lightning.data.module import PanelDataModule
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema
from irl_lightning.data.tensors.module import TransitionDataModule
from irl_lightning.data.transitions.dynamics import (
    transitions_from_config,
    transitions_from_plain,
    transitions_to_plain,
)
from irl_lightning.data.transitions.factors import Factors
from irl_lightning.data.transitions.grid import Grid, build_grid
from irl_lightning.data.transitions.increments import Increments

__all__ = [
    "Batch",
    "Factors",
    "Grid",
    "Increments",
    "Panel",
    "PanelDataModule",
    "ReadOptions",
    "Rows",
    "Schema",
    "TransitionDataModule",
    "build_grid",
    "read_table",
    "suggest",
    "transitions_from_config",
    "transitions_from_plain",
    "transitions_to_plain",
    "write_table",
]
