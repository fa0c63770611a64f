"""Progress on standard error: a bar on a terminal, and a few plain lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from fedocr.core.terminal import note

LOG_LINES = 10


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Callable[[str], None]]:
    """Yield a function to call after each unit of work, with a few words on how it stands."""
    console = Console(stderr=True)
    bar = Progress(
        TextColumn(title),
        MofNCompleteColumn(),
        BarColumn(),
        TextColumn("{task.description}", markup=False),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        refresh_per_second=2,
        disable=not console.is_terminal,
    )
    task, began, first = bar.add_task("", total=total, completed=done), time.monotonic(), done

    def advance(status: str) -> None:
        nonlocal done
        done += 1
        bar.update(task, completed=done, description=status)
        if bar.disable and done * LOG_LINES // total > (done - 1) * LOG_LINES // total:
            left = round((time.monotonic() - began) / (done - first) * (total - done))
            note(f"{title} {done}/{total}  {status}  {left // 60}:{left % 60:02} left")

    bar.start()
    try:
        yield advance
    finally:
        if not bar.disable:
            bar.stop()
