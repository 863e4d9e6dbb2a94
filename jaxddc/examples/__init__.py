"""Well-known models, written with the public interface alone and short enough to copy from."""

from jaxddc.examples.buses import rust
from jaxddc.examples.careers import KEANE_WOLPIN_START, keane_wolpin, keane_wolpin_theta
from jaxddc.examples.engines import ENGINE_THETA, engine
from jaxddc.examples.firms import ENTRY_EXIT_THETA, entry_exit
from jaxddc.examples.nlsy import KEANE_WOLPIN_1997_TYPES, keane_wolpin_1997, keane_wolpin_1997_theta
from jaxddc.examples.routes import (
    ARCIDIACONO_MILLER_THETA,
    ARCIDIACONO_MILLER_TYPES,
    arcidiacono_miller,
)
from jaxddc.examples.savings import RETIREMENT_THETA, retirement
from jaxddc.examples.search import WAGE_SEARCH_THETA, wage_search

__all__ = [
    "ARCIDIACONO_MILLER_THETA",
    "ARCIDIACONO_MILLER_TYPES",
    "ENGINE_THETA",
    "ENTRY_EXIT_THETA",
    "KEANE_WOLPIN_1997_TYPES",
    "KEANE_WOLPIN_START",
    "RETIREMENT_THETA",
    "WAGE_SEARCH_THETA",
    "arcidiacono_miller",
    "engine",
    "entry_exit",
    "keane_wolpin",
    "keane_wolpin_1997",
    "keane_wolpin_1997_theta",
    "keane_wolpin_theta",
    "retirement",
    "rust",
    "wage_search",
]
