"""Progress bars, which appear only on work that takes a while."""

import contextlib
from collections.abc import Callable, Iterator

import jax

_DELAY_SECONDS = 3.0

Advance = Callable[[int, str], None]
"""Takes the units of work just done, and a remark to show beside the bar."""


@contextlib.contextmanager
def progress_bar(
    description: str, unit: str, total: int | None, show: bool | None
) -> Iterator[Advance]:
    """A tqdm bar on standard error: at once, never, or (None) after a few seconds of work.

    Compiling is not work: it neither brings up the bar nor enters its rate.
    """
    if show is False:
        yield lambda count, remark: None
        return
    from tqdm import tqdm

    compiling = False

    def notice(event: str, duration_secs: float, **_: str | int) -> None:
        nonlocal compiling
        compiling = compiling or event.startswith("/jax/core/compile/")

    def advance(count: int, remark: str) -> None:
        nonlocal compiling
        if compiling:
            bar.unpause()
            compiling = False
        bar.set_postfix_str(remark, refresh=False)
        bar.update(count)

    delay = _DELAY_SECONDS if show is None else 0.0
    jax.monitoring.register_event_duration_secs_listener(notice)
    try:
        with tqdm(desc=description, unit=unit, total=total, delay=delay) as bar:
            yield advance
    finally:
        jax.monitoring.unregister_event_duration_listener(notice)
