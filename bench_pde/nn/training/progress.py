"""How far a training has come, and the learning curves that it has drawn so far."""

import math
from dataclasses import dataclass, field

Curve = list[tuple[int, float]]

# Training has diverged if its last validation error is more than this many times its best.
DIVERGED = 10


class History(Curve):
    """The step and the error of each validation that gave a finite error."""

    divergence: tuple[int, int] | None = None
    """The step at which training diverged, and the step whose weights were kept."""
    never_improved = False
    """Whether a training that did not diverge has kept its initial weights, as they were best."""


@dataclass
class Progress:
    """The counters and the learning curves of a training."""

    step: int = 0
    """The number of steps that the optimiser has taken."""
    seconds: float = 0.0
    """The time that the training has taken, including that of interrupted attempts."""
    resumed_seconds: float = 0.0
    """The time that interrupted attempts had taken when this attempt resumed their work."""
    finished: bool = False
    history: History = field(default_factory=History)
    """The validation error, as pairs of a step and an error."""
    loss_history: Curve = field(default_factory=list)
    """The training loss, as pairs of a step and the mean loss since the pair before."""
    astray_since: int | None = None
    """The first step since the last sound validation whose loss or validation was not sound."""
    scheduler_steps: int = 0
    """The number of steps that the learning-rate scheduler has taken, if there is one."""
    loss_sum: float = 0.0
    """The sum of the losses that `loss_history` does not cover yet."""
    loss_count: int = 0
    """The number of losses in `loss_sum`."""

    @property
    def best_error(self) -> float:
        return min((error for _, error in self.history), default=math.inf)

    def add_losses(self, losses: list[float]) -> None:
        """Take note of the losses of the latest steps, of which the last is that of `step`."""
        for step, loss in enumerate(losses, self.step + 1 - len(losses)):
            self.loss_sum += loss
            self.loss_count += 1
            if not math.isfinite(loss) and self.astray_since is None:
                self.astray_since = step

    def add_loss_point(self) -> None:
        """Add the mean of the losses since the last point to `loss_history`, if it is finite."""
        if self.loss_count and math.isfinite(self.loss_sum):
            self.loss_history.append((self.step, self.loss_sum / self.loss_count))
        self.loss_sum, self.loss_count = 0.0, 0

    def add_validation(self, error: float) -> None:
        """Take note of the validation error at the current step."""
        if math.isfinite(error) and error <= DIVERGED * self.best_error:
            self.astray_since = None
        elif self.astray_since is None:
            self.astray_since = self.step
        if math.isfinite(error):
            self.history.append((self.step, error))
