"""Wakeline's joins on Spark. Spark partitions, shuffles and retries; each task hands its fixes to `wakeline`."""

from ._query import query

__all__ = ["query"]
