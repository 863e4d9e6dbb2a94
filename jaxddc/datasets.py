"""Loaders for the public data of Rust (1987) and of Keane and Wolpin (1997)."""

import csv
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxddc._errors import DataError, require_count

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["keane_wolpin_careers", "rust_buses"]

_SOURCE = (
    "https://raw.githubusercontent.com/OpenSourceEconomics/zurcher-data/"
    "d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data/"
)
_CAREERS_SOURCE = (
    "https://raw.githubusercontent.com/OpenSourceEconomics/respy/"
    "91e8a193fb7d5cf7212c15e50ae43f810bb9b1eb/respy/tests/resources/"
)
_CAREERS = "kw_97_data.csv"
_CAREERS_SHA256 = "20abcedcb65f310b248d85e2437dd1cc5c3c3a3f6e8d95b10626fbb45cb3d94a"
_CAREER_ROWS = 13_732
_CAREER_COLUMNS = ("Identifier", "Age", "Experience_School", "Choice", "Wage")
_NO_WAGE = ("", ".", "NA", "NaN", "nan", "n/a")
_CAREER_CHOICES = {1: "school", 2: "home", 3: "white", 4: "blue", 5: "military"}

_HEADER_LENGTH = 11
_REPLACEMENT_ODOMETERS = (5, 8)
_TOP_MILEAGE = 450_000


class _File(NamedTuple):
    """One of Rust's files: its name, its size and its checksum."""

    name: str
    values_per_bus: int
    buses: int
    sha256: str


_GROUPS = {
    1: _File(
        "g870.asc", 36, 15, "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042"
    ),
    2: _File("rt50.asc", 60, 4, "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a"),
    3: _File(
        "t8h203.asc", 81, 48, "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684"
    ),
    4: _File(
        "a530875.asc", 128, 37, "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab"
    ),
    5: _File(
        "a530874.asc", 137, 12, "31f6236e6473129d1fad7182147c1af4f97addba357c3ad4e841d462ddec66a0"
    ),
    6: _File(
        "a452374.asc", 137, 10, "3d847a8584abd55c5b87924022b8c4546beb0003f8a5427d620224e00aa7f363"
    ),
    7: _File(
        "a530872.asc", 137, 18, "495f9bb33affe2b946de52732e1397b40c9bd4e76afa1d9c8bda44379d12f697"
    ),
    8: _File(
        "a452372.asc", 137, 18, "e851cf2f31f35f13566dfd84f2b6f1f6e848c5b14f5a3a0d35edd3242ab46e05"
    ),
}


def _download(source: str, name: str, sha256: str, loader: str) -> Path:
    """Returns the path of a file in the cache, downloading and checking it if it is not there."""
    import pooch

    try:
        return Path(
            pooch.retrieve(source + name, f"sha256:{sha256}", name, pooch.os_cache("jaxddc"))
        )
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download {name} intact from {source} ({type(error).__name__}). "
            f"If you are offline, put the data in a folder and pass it: {loader}(folder)."
        ) from error


def _find(folder: str | os.PathLike[str], name: str) -> Path:
    """Returns the path of a file in the user's folder, whatever the case of its name."""
    if not (folder := Path(folder).expanduser()).is_dir():
        raise DataError(f"{folder} is not a folder. Pass the folder that holds {name}.")
    for path in sorted(folder.iterdir()):
        if path.name.lower() == name:
            return path
    raise DataError(f"The folder {folder} holds no {name}.")


def _read_csv(path: Path, **options: Any) -> "pd.DataFrame":
    """Returns all the fields of a file as text, with any header as the first row."""
    import pandas as pd

    try:
        return pd.read_csv(
            path, header=None, dtype=str, keep_default_na=False, encoding="utf-8-sig", **options
        )
    except UnicodeDecodeError as error:
        raise DataError(f"{path} is not text in UTF-8 ({error}). Save it as UTF-8.") from error
    except (OSError, ValueError, csv.Error) as error:
        raise DataError(f"{path} cannot be read as a table: {str(error).strip()}") from error


def _read_buses(path: Path, file: _File) -> np.ndarray:
    """Returns one row for each bus: a header, and then its odometer in each month."""
    # Files from DOS end with the character 26.
    table = _read_csv(path, sep=r"\s+", comment="\x1a")
    if table.shape[1] > 1:
        raise DataError(f"{path} must hold one number on each line, not {table.iloc[0].tolist()}.")
    values = table[0]
    if len(wrong := values[~values.str.fullmatch("[0-9]{1,9}")]):
        raise DataError(
            f"Value {wrong.index[0] + 1} of {path} is {wrong.iloc[0][:40]!r}, not a whole number "
            "of at most nine digits."
        )
    if len(values) != file.values_per_bus * file.buses:
        raise DataError(
            f"{path} holds {len(values)} values, not the {file.values_per_bus * file.buses} of "
            f"{file.buses} buses: it is truncated or is another file. Get a fresh copy."
        )
    buses = values.astype(int).to_numpy().reshape(file.buses, file.values_per_bus)
    if len(falls := np.argwhere(np.diff(buses[:, _HEADER_LENGTH:]) < 0)):
        raise DataError(
            f"In {path}, the odometer of bus {buses[falls[0, 0], 0]} runs backwards in month "
            f"{falls[0, 1] + 1}: the file is truncated or damaged. Get a fresh copy."
        )
    return buses


def _history(record: np.ndarray, bins: int) -> dict[str, np.ndarray]:
    """Returns one bus's monthly columns, by the conventions that give Rust's published tables."""
    odometer = record[_HEADER_LENGTH:]
    miles, replace = odometer.copy(), np.zeros(len(odometer), int)
    for replaced_at in record[list(_REPLACEMENT_ODOMETERS)]:
        month = int(np.searchsorted(odometer, replaced_at))
        if replaced_at and 0 < month < len(odometer):
            replace[month - 1], miles[month:] = 1, odometer[month:] - replaced_at
    mileage = np.clip(-(-bins * miles // _TOP_MILEAGE) - 1, 0, bins - 1)
    return {
        "bus": np.full(len(miles) - 1, record[0]),
        "month": np.arange(1, len(miles)),
        "miles": miles[1:],
        "mileage": mileage[1:],
        "replace": replace[1:],
        "increment": np.where(replace[:-1], mileage[1:] + 1, np.diff(mileage)),
    }


def rust_buses(
    folder: str | os.PathLike[str] | None = None, groups: Iterable[int] | int = (4,), bins: int = 90
) -> "pd.DataFrame":
    """John Rust's monthly records of Madison Metro's buses (Econometrica, 1987).

    The columns are `bus`, `month`, `miles` since the last new engine, `mileage` (its bin),
    `replace`, and `increment` (the bins moved since the month before). As in Rust's tables, each
    bus's first month is dropped, and the increment after a replacement is the new bin plus 1.

    Args:
        folder: Where the raw `.asc` files are. By default they are downloaded once, from
            github.com/OpenSourceEconomics/zurcher-data, and checked by SHA-256.
        groups: Which of the bus groups 1 to 8 to read.
        bins: The number of equal bins that cover 450,000 miles.
    """
    import pandas as pd

    require_count(bins, "bins")
    if not isinstance(folder, str | os.PathLike | None):
        raise DataError(f"folder must be a path, not {folder!r}. Name the groups: groups=...")
    chosen = list(groups) if np.iterable(groups) else [groups]
    are_known = all(isinstance(group, numbers.Real) and group in _GROUPS for group in chosen)
    if not chosen or not are_known or len(set(chosen)) != len(chosen):
        raise DataError(f"groups must be distinct numbers from 1 to 8, not {groups!r}.")
    histories = []
    for file in (_GROUPS[group] for group in chosen):
        if folder is None:
            path = _download(_SOURCE, file.name, file.sha256, "rust_buses")
        else:
            path = _find(folder, file.name)
        histories += [_history(record, bins) for record in _read_buses(path, file)]
    return pd.DataFrame(
        {name: np.concatenate([h[name] for h in histories]) for name in histories[0]}
    )


def _read_careers(path: Path) -> "pd.DataFrame":
    """Returns the file's rows as checked numbers, in the order of id and age."""
    import pandas as pd

    table = _read_csv(path, sep=None, engine="python").apply(lambda column: column.str.strip())
    table = table[table.fillna("").ne("").any(axis=1)]
    header = table.iloc[0].str.lower().tolist() if len(table) else []
    if any(header.count(name.lower()) != 1 for name in _CAREER_COLUMNS):
        raise DataError(f"The first line of {path} must name the columns {_CAREER_COLUMNS}.")
    fields = table.iloc[1:, [header.index(name.lower()) for name in _CAREER_COLUMNS]]
    fields.columns = pd.Index([*(whole := ["id", "age", "school", "choice"]), "wage"])
    rows = fields.apply(pd.to_numeric, errors="coerce").astype(float)
    is_valid = (
        (rows[whole] % 1 == 0).all(axis=1)
        & rows["school"].between(7, 20)
        & rows["choice"].isin(_CAREER_CHOICES)
        & (fields["wage"].isin(_NO_WAGE) | rows["wage"].between(0, np.inf, "neither"))
    )
    if len(wrong := fields[~is_valid]):
        raise DataError(
            f"Row {wrong.index[0] + 1} of {path} is {wrong.iloc[0].dropna().tolist()}. It should "
            "hold an id, an age, 7 to 20 years of school, a choice from 1 to 5, and a positive "
            "wage or an empty field. Numbers take a decimal point, and no other mark."
        )
    if len(rows) != _CAREER_ROWS:
        raise DataError(
            f"{path} holds {len(rows)} rows, not {_CAREER_ROWS}: it is truncated or is another "
            "file. Get a fresh copy."
        )
    return rows.astype(dict.fromkeys(whole, int)).sort_values(["id", "age"], ignore_index=True)


def keane_wolpin_careers(folder: str | os.PathLike[str] | None = None) -> "pd.DataFrame":
    """Keane and Wolpin's (1997) sample of 1,373 young men from the NLSY79, from age 16.

    The columns are `id`, `period` (the years since age 16), `age`, `years_of_school`, `schooling`
    (those beyond seven), the years of experience in `white`-collar, `blue`-collar and `military`
    work, `choice` (one of those three, "school" or "home"), and the year's `wage` in dollars and
    its `log_wage`, which are NaN where none was seen.

    Args:
        folder: Where `kw_97_data.csv` is. By default it is downloaded once, from
            github.com/OpenSourceEconomics/respy, and checked by SHA-256.
    """
    import pandas as pd

    if folder is None:
        path = _download(_CAREERS_SOURCE, _CAREERS, _CAREERS_SHA256, "keane_wolpin_careers")
    elif isinstance(folder, str | os.PathLike):
        path = _find(folder, _CAREERS)
    else:
        raise DataError(f"folder must be a path, not {folder!r}.")
    rows = _read_careers(path)
    if len(broken := rows[rows["age"] != 15 + rows.groupby("id").cumcount()]):
        raise DataError(
            f"In {path}, the ages of man {broken['id'].iloc[0]} do not run year by year from 15, "
            "so his experience is unknown. Get a fresh copy."
        )
    choice = rows["choice"].map(_CAREER_CHOICES)
    worked = pd.DataFrame({job: choice == job for job in ("white", "blue", "military")}, dtype=int)
    data = {
        "id": rows["id"],
        "period": rows["age"] - 16,
        "age": rows["age"],
        "years_of_school": rows["school"],
        "schooling": rows["school"] - 7,
        **(worked.groupby(rows["id"]).cumsum() - worked),
        "choice": choice,
        "wage": rows["wage"],
        "log_wage": np.log(rows["wage"]),
    }
    return pd.DataFrame(data)[rows["age"] >= 16].reset_index(drop=True)
