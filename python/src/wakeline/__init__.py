"""The Python client of Wakeline, a streaming in-memory trajectory database."""

from ._database import Database, connect
from ._errors import WakelineError, WakelineWarning
from ._streams import Subscription
from ._tables import to_geopandas

__all__ = ["Database", "Subscription", "WakelineError", "WakelineWarning", "connect", "to_geopandas"]
