"""Finds the model's shocks that the data hold, on which a likelihood then conditions."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxddc._data.rows import Columns, Rows
from jaxddc._errors import DataError
from jaxddc._jax.trees import is_traced
from jaxddc._model.shock_columns import column_names_of

Forms = Mapping[str, jax.ShapeDtypeStruct]
"""The shape and type of each of a model's shocks."""


class Shock(NamedTuple):
    """A shock that is seen in the data. `always` says that no row lacks it."""

    name: str
    shape: tuple[int, ...]
    is_integer: bool
    always: bool = True

    @classmethod
    def of(cls, name: str, forms: Forms) -> "Shock":
        return cls(name, forms[name].shape, not jnp.issubdtype(forms[name].dtype, jnp.floating))

    @property
    def labels(self) -> list[str]:
        """Its columns in a table. An array has one for each entry, as `simulate` writes them."""
        return column_names_of(self.name, self.shape)


class Observed(NamedTuple):
    """The shocks that a likelihood conditions on."""

    shocks: tuple[Shock, ...]

    @classmethod
    def in_rows(cls, rows: Rows, forms: Forms, named: Collection[str] | None) -> "Observed":
        """Returns the named shocks or, by default, all that have a column with any value."""
        found = []
        for shock in (Shock.of(name, forms) for name in forms):
            if shock.name in named if named is not None else any(map(rows.has, shock.labels)):
                absent = np.isnan([rows.shock(x, shock.is_integer) for x in shock.labels])
                if (wrong := (absent != absent[0]).any(axis=0)).any():
                    raise rows.error(
                        wrong,
                        f"the shock {shock.name!r} is seen only in part. Give its entries names of "
                        "their own, as a tuple of names with one joint law.",
                    )
                found += [] if absent.all() else [shock._replace(always=not absent.any())]
        return cls(tuple(found))

    @classmethod
    def in_arrays(
        cls, arrays: Mapping[str, Any], forms: Forms, named: Collection[str], counted: Any
    ) -> "Observed":
        """Returns the named shocks. A traced one must be in every row that is `counted`."""
        found = []
        for shock in (Shock.of(name, forms) for name in forms if name in named):
            if (
                shape := getattr(arrays.get(shock.name), "shape", ())
            ) != counted.shape + shock.shape:
                raise DataError(
                    f"`observed` names {shock.name!r}, so the data need such an entry of shape "
                    f"{counted.shape + shock.shape}" + f", not {shape}" * bool(shape) + "."
                )
            values = arrays[shock.name]
            always = is_traced((values, counted)) or not np.isnan(values)[np.asarray(counted)].any()
            found.append(shock._replace(always=always))
        return cls(tuple(found))

    @property
    def always(self) -> tuple[str, ...]:
        return tuple(shock.name for shock in self.shocks if shock.always)

    @property
    def sometimes(self) -> tuple[str, ...]:
        return tuple(shock.name for shock in self.shocks if not shock.always)

    def columns_of(self, rows: Rows) -> Columns:
        return {x: rows.shock(x, shock.is_integer) for shock in self.shocks for x in shock.labels}

    def assembled(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the columns, with each shock as one array of the type that its law gives."""
        found = dict(columns)
        for shock in self.shocks:
            if shock.name not in found:
                entries = [found.pop(label) for label in shock.labels]
                stack = jnp.stack if is_traced(entries) else np.stack
                found[shock.name] = stack(entries, axis=1).reshape(-1, *shock.shape)
            kind = int if shock.is_integer and shock.always else float
            found[shock.name] = found[shock.name].astype(kind)
        return found
