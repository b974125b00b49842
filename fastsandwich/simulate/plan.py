"""The checked size, level and seed of a simulation."""

from dataclasses import dataclass

import numpy as np

from fastsandwich.errors import check_level
from fastsandwich.wild.draws import whole


@dataclass(frozen=True)
class Plan:
    """The size of a simulation."""

    reps: int
    wild_reps: int
    wild_draws: int
    level: float
    seed: int | None

    def __post_init__(self) -> None:
        for name in ("reps", "wild_reps", "wild_draws"):
            object.__setattr__(self, name, whole(name, getattr(self, name), 1))
        object.__setattr__(self, "level", check_level(self.level))
        seed = np.random.default_rng().integers(2**32) if self.seed is None else self.seed
        object.__setattr__(self, "seed", whole("seed", seed, 0))
