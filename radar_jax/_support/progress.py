"""Progress bars, from the optional tqdm."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    total: int | None, show: bool | None, unit: str
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar.

    With `show=None` it appears after two seconds, on a terminal, if tqdm is installed.
    """
    is_available = importlib.util.find_spec("tqdm") is not None
    if show and not is_available:
        raise ImportError("A progress bar needs tqdm: install radar_jax with the [progress] extra.")
    if show is False or not is_available:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(
        total=total, unit=unit, disable=False if show else None, delay=0 if show else 2
    ) as bar:
        yield bar.update
