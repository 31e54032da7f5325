"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm

from neuralfe.runtime.monitor import Monitor


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return getattr(sys.stderr, "isatty", bool)() or type(sys.stderr).__module__.startswith("ipykernel")


class Bars(Monitor):
    """One bar for each stage. Where standard error is not watched, they are redrawn seldom."""

    def __init__(self, delay: float = 0.0, leave: bool = True) -> None:
        self._bar: tqdm | None = None
        self._options: dict[str, Any] = {"delay": delay, "leave": leave}

    def progress(self, stage: str, fraction: float) -> None:
        if self._bar is None or self._bar.desc != stage or 100 * fraction < self._bar.n - 1:
            self.close()
            layout = "{desc:>8} {percentage:3.0f}% |{bar:30}| {elapsed}"
            interval = 0.2 if is_watched() else 20
            self._bar = tqdm(
                total=100, desc=stage, bar_format=layout, mininterval=interval, miniters=0, **self._options
            )
        self._bar.update(int(100 * fraction) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
