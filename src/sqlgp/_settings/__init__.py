"""What the user chose, and whether a table suits that."""

from sqlgp._settings.settings import Form, Settings
from sqlgp._settings.suitability import check_table

__all__ = ["Form", "Settings", "check_table"]
