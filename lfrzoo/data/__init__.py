"""Records, their readers, and scores."""

from ._read import read

__all__ = ["read"]
