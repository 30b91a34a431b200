"""Showing progress with rich's bars in a terminal or a notebook, and as plain lines in a log."""

import importlib
import time
from dataclasses import dataclass

from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn


@dataclass
class Bar:
    """The state of one piece of work: the fraction that is done, and a remark to show beside it."""

    fraction: float = 0.0
    remark: str = ""


class Bars:
    """A set of named progress bars. A log gets a line of text at most every `log_seconds`."""

    def __init__(self, log_seconds: float) -> None:
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.percentage:3.0f} %"),
            TimeRemainingColumn(),
            TextColumn("{task.fields[remark]}", markup=False),
            transient=True,
            refresh_per_second=2,
        )
        self._log_seconds, self._said_at = log_seconds, time.monotonic()
        self._notebook_cell = None
        if self._progress.console.is_jupyter:
            # A display that is replaced in place needs no widgets, unlike rich's live display.
            display = importlib.import_module("IPython.display").display
            self._notebook_cell = display({"text/plain": ""}, raw=True, display_id=True)
        elif self._progress.console.is_terminal:
            self._progress.start()

    def show(self, bars: dict[str, Bar]) -> None:
        """Show exactly these bars, by name, in place of those shown before."""
        progress = self._progress
        tasks = {task.description: task.id for task in progress.tasks}
        for name in tasks.keys() - bars.keys():
            progress.remove_task(tasks[name])
        for name, bar in bars.items():
            task = tasks[name] if name in tasks else progress.add_task(name, total=1, remark="")
            progress.update(task, completed=bar.fraction, remark=bar.remark)
        is_due = time.monotonic() - self._said_at > self._log_seconds
        if self._notebook_cell:
            self._notebook_cell.update(progress.make_tasks_table(progress.tasks))
        elif bars and is_due and not progress.live.is_started:
            texts = (f"{name}: {bar.fraction:.0%} {bar.remark}" for name, bar in bars.items())
            self.say("; ".join(text.strip() for text in texts))

    def say(self, line: str) -> None:
        """Print a line of text above the bars."""
        self._said_at = time.monotonic()
        if self._progress.live.is_started:
            self._progress.console.out(line, highlight=False)
        else:
            print(line, flush=True)

    def close(self) -> None:
        """Remove the bars."""
        self.show({})
        self._progress.live.stop()


def open_bars(log_seconds: float = 60) -> Bars:
    """Start showing progress. The caller closes the result."""
    return Bars(log_seconds)
