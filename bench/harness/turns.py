"""How contenders take turns, and what can be said of the turns' figures."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import sqrt
from statistics import median
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Schedule:
    # Where a process happens to lie in memory moves its speed, so all are started anew this often.
    starts: int
    rounds: int
    seconds: float


def shuffled(contenders: Sequence[T], rounds: int) -> Iterator[T]:
    """Each once in every round, so that none always follows the same one."""
    for _ in range(rounds):
        yield from random.sample(contenders, len(contenders))


def percentile(values: Sequence[int], percent: int) -> int:
    return sorted(values)[len(values) * percent // 100]


def times(own: Sequence[float], other: Sequence[float]) -> str:
    """How many times `other` it is. The ratio is taken round by round, since the machine's speed drifts."""
    return "{:.2f} ± {:.2f}".format(*median_and_margin([a / b for a, b in zip(own, other, strict=True)]))


def median_and_margin(values: Sequence[float]) -> tuple[float, float]:
    """The margin is the wider side of the median's 95% confidence interval, by the sign test."""
    ordered, middle = sorted(values), median(values)
    cut = max(0, int(len(values) / 2 - 0.98 * sqrt(len(values))) - 1)
    return middle, max(middle - ordered[cut], ordered[-1 - cut] - middle)
