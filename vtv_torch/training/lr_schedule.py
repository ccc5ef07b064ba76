"""How far a run has come, by whichever bound it has, and the learning rate that follows."""

import math

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer

_WARM_UP, _DECAY = 0.05, 0.7  # shares of the run
_UNBOUNDED_WARM_UP = 100  # steps


def rate_factor(trainer: Trainer, step: int) -> float:
    """Rise, hold, and fall to zero at the nearest bound. With no bound, rise and hold."""
    # Counting the steps starts the data loader, which must wait until a resumed run knows its
    # epoch. SOAP's first step only gathers statistics, so it needs no rate.
    if step == 0:
        return 0.0
    steps = trainer.estimated_stepping_batches
    steps = steps if steps > 0 else math.inf  # Lightning says -1 where there is no limit
    timed = _share_of_time(trainer)
    if steps == math.inf and timed is None:
        return min(step / _UNBOUNDED_WARM_UP, 1.0)
    begun, done = (max(count / steps, timed or 0.0) for count in (step + 1, step))
    return max(0.0, min(begun / _WARM_UP, 1.0, (1 - done) / _DECAY))


def _share_of_time(trainer: Trainer) -> float | None:
    """By the first process's clock, so that all of them take the same step."""
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
            spent = timer.time_elapsed()
            return trainer.strategy.broadcast(spent / max(spent + left, 1e-9))
    return None
