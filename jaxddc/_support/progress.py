"""Progress bars, which appear only on work that takes a while."""

from typing import Any

_DELAY_SECONDS = 3.0


def progress_bar(description: str, unit: str, total: int | None, show: bool | None) -> Any:
    """A tqdm bar on standard error: at once, never, or (None) after a few seconds."""
    from tqdm import tqdm

    delay = _DELAY_SECONDS if show is None else 0.0
    return tqdm(desc=description, unit=unit, total=total, delay=delay, disable=show is False)
