"""The progress of long computations: a bar, or else a line in the log now and then."""

import io
import sys
import threading
from typing import Any

from tqdm import tqdm

_SECONDS_A_LINE = 30.0


class _Logged(tqdm):
    """A thread writes the lines, because the longest steps report nothing while they run."""

    def __init__(self, **options: Any) -> None:
        self._is_closed = threading.Event()
        super().__init__(file=io.StringIO(), **options)
        threading.Thread(target=self._write_lines, args=(sys.stderr,), daemon=True).start()

    def _write_lines(self, log: Any) -> None:
        while not self._is_closed.wait(_SECONDS_A_LINE):
            print(self, file=log, flush=True)

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        """Draw nothing."""

    def close(self) -> None:
        self._is_closed.set()
        super().close()


def progress_bar(description: str, shown: bool, delay: float = 0.0) -> tqdm:
    """A bar on a terminal or in a notebook, which appears after `delay` seconds."""
    is_live = shown and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    kind, drawn = (_Logged, "") if shown and not is_live else (tqdm, "{percentage:3.0f}%|{bar}| ")
    layout = "{desc}" + drawn + "{n:.0f}/{total_fmt} [{elapsed}<{remaining}{postfix}]"
    bar = kind(
        total=1, disable=not shown, delay=delay, mininterval=0.5, miniters=0, bar_format=layout
    )
    bar.set_description(description, refresh=not delay)
    return bar
