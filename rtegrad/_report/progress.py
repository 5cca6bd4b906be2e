"""A progress bar on standard error, where that is a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rtegrad._methods.estimate import Progress, ignore_progress
from rtegrad._report.text import duration


@contextlib.contextmanager
def progress_bar(wanted: bool) -> Iterator[Callable[[Progress], None]]:
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield ignore_progress
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn("line"),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=24),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[detail]}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task("preparing (a first run compiles)", total=None, detail="")
        label, began, before = "", 0.0, 0.0

        def show(progress: Progress) -> None:
            nonlocal label, began, before
            now = time.monotonic()
            if progress.label != label or progress.done <= before:
                label, began, before = progress.label, now, progress.done
            details = [progress.detail]
            if progress.done > before and now - began > 0.3:
                left = (progress.total - progress.done) * (now - began) / (progress.done - before)
                details.append(f"{duration(left)} left")
            detail = ", ".join(filter(None, details))
            display.update(
                task,
                description=label,
                completed=progress.done,
                total=progress.total,
                detail=detail,
            )

        yield show
