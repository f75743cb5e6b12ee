"""Where results that were pickled by earlier releases look for the class of their history."""

from .._estimate import History

__all__ = ["History"]
