"""Progress bars for a terminal, a notebook or a log."""

import importlib
import time
from dataclasses import dataclass

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeRemainingColumn


@dataclass
class Bar:
    fraction: float = 0.0
    remark: str = ""


class _TerminalBars:
    def __init__(self) -> None:
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.percentage:3.0f} %"),
            TimeRemainingColumn(),
            TextColumn("{task.fields[remark]}", markup=False),
            transient=True,
            refresh_per_second=2,
        )
        self._tasks: dict[str, TaskID] = {}
        self._progress.start()

    def show(self, bars: dict[str, Bar]) -> None:
        for name in self._tasks.keys() - bars.keys():
            self._progress.remove_task(self._tasks.pop(name))
        for name, bar in bars.items():
            if name not in self._tasks:
                self._tasks[name] = self._progress.add_task(name, total=1, remark="")
            self._progress.update(self._tasks[name], completed=bar.fraction, remark=bar.remark)

    def say(self, line: str) -> None:
        self._progress.console.out(line, highlight=False)

    def close(self) -> None:
        self._progress.stop()


class _LogLines:
    """A line every so many seconds."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._said_at = seconds, time.monotonic()

    def show(self, bars: dict[str, Bar]) -> None:
        if bars and time.monotonic() - self._said_at > self._seconds:
            texts = (f"{name}: {bar.fraction:.0%} {bar.remark}" for name, bar in bars.items())
            self.say("; ".join(text.strip() for text in texts))

    def say(self, line: str) -> None:
        self._said_at = time.monotonic()
        print(line, flush=True)

    def close(self) -> None:
        self.show({})


class _NotebookBars(_LogLines):
    """Text that is replaced in place, which needs no widgets."""

    def __init__(self) -> None:
        super().__init__(0)
        display = importlib.import_module("IPython.display").display
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, bars: dict[str, Bar]) -> None:
        lines = (
            f"{'█' * round(30 * bar.fraction):░<30} {bar.fraction:4.0%}  {name}  {bar.remark}"
            for name, bar in bars.items()
        )
        self._handle.update({"text/plain": "\n".join(lines)}, raw=True)


def open_bars(log_seconds: float = 60) -> _TerminalBars | _LogLines:
    if (console := Console()).is_jupyter:
        return _NotebookBars()
    return _TerminalBars() if console.is_terminal else _LogLines(log_seconds)
