"""What surfaces look like. A texture gives (n, 3) points in the world their (n, 3) reflectance, from 0 to 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsq_ros.support.arrays import Floats

Texture = Callable[[Floats], Floats]

_WAVES = 14
_TABLE_SIDE = 61  # Tiles after which markings repeat.


@dataclass(frozen=True)
class Mottled:
    """Coloured blotches of every size between two wavelengths, in metres. `contrast` is their standard deviation."""

    seed: int = 0
    wavelengths: tuple[float, float] = (0.08, 0.8)
    contrast: float = 0.13

    def __call__(self, points: Floats) -> Floats:
        rng = np.random.default_rng(self.seed)
        directions = rng.normal(size=(3, _WAVES))
        numbers = 2 * np.pi * directions / np.linalg.norm(directions, axis=0) / np.geomspace(*self.wavelengths, _WAVES)
        waves = np.sin((points @ numbers + rng.uniform(0, 7, _WAVES)).astype(np.float32))
        tints = rng.uniform(0.5, 1.5, (_WAVES, 3)).astype(np.float32)
        return (0.5 + waves @ tints * (self.contrast / (_WAVES / 2) ** 0.5)).clip(0, 1)


@dataclass(frozen=True)
class Markings:
    """Bright paint on a `share` of the tiles, whose sides are `tile` metres, on a dark ground.

    Tiles that are endless along x make lines that tell nothing of the way along them.
    """

    seed: int = 0
    tile: tuple[float, float, float] = (0.7, 0.9, 0.8)
    share: float = 0.15

    def __call__(self, points: Floats) -> Floats:
        painted = np.random.default_rng(self.seed).random((_TABLE_SIDE,) * 3) < self.share
        tiles = np.floor(points / self.tile + 0.5).astype(int) % _TABLE_SIDE
        return np.where(painted[tuple(tiles.T)], 0.8, 0.2)[:, None].repeat(3, axis=1)
