"""Model files and exports."""

from ._export import export

__all__ = ["export"]
