"""From files, tables and transition arrays to checked, encoded and collapsed transitions."""

from irl_lightning.data.files import read_table, write_table
from irl_lightning.data.labels import suggest
from irl_lightning.data.module import PanelDataModule
from irl_lightning.data.panel import Panel
from irl_lightning.data.rows import Rows
from irl_lightning.data.schema import Schema

__all__ = [
    "Panel",
    "PanelDataModule",
    "Rows",
    "Schema",
    "read_table",
    "suggest",
    "write_table",
]
