"""Progress bars, shown only for work that turns out to be long."""

from typing import Any

from tqdm.auto import tqdm


def progress_bar(title: str, total: int, shown: bool) -> Any:
    """A bar on standard error that appears after a second and vanishes when done."""
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(desc=title, total=total, disable=not shown, delay=1, leave=False, bar_format=layout)
