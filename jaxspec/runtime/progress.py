"""The progress bar of long computations."""

import sys

from tqdm import tqdm


def progress_bar(description: str, shown: bool, delay: float = 0.0) -> tqdm:
    """A bar on a terminal or in a notebook, which appears after `delay` seconds."""
    shown = shown and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    layout = "{desc}{percentage:3.0f}%|{bar}| {n:.0f}/{total_fmt} [{elapsed}<{remaining}{postfix}]"
    bar = tqdm(
        total=1, disable=not shown, delay=delay, mininterval=0.5, miniters=0, bar_format=layout
    )
    bar.set_description(description, refresh=not delay)
    return bar
