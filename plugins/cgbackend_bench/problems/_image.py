"""Restoring an image from salt-and-pepper noise, the usual application in papers on CG.

The two phases are those of Chan, Ho and Nikolova (2005): an adaptive median filter finds the noisy
pixels, and an edge-preserving functional restores them. As in Cai, Chan and Di Fiore (2007), the
functional has no data term, so it is smooth.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from cgbackend.backend import Vector

Image = NDArray[np.float64]

_WHITE = 255.0
_WIDEST_WINDOW = 39
_SMALLEST_SIDE = 8


def draw_scene(side: int) -> Image:
    """Draw smooth shading, sharp edges and ever finer rings, in grey levels from 20 to 235."""
    y, x = (np.mgrid[:side, :side] + 0.5) / side
    image = 70 + 80 * x + 30 * np.sin(5 * y)
    ball = np.hypot(x - 0.3, y - 0.3) < 0.2
    image[ball] = (235 - 420 * np.hypot(x - 0.24, y - 0.24))[ball]
    image[(abs(x - 0.75) + abs(y - 0.28) < 0.2) & (abs(x - 0.75) + abs(y - 0.28) > 0.08)] = 25
    radius = np.hypot(x - 0.7, y - 0.73)
    image[radius < 0.22] = (128 + 90 * np.cos(520 * radius**2))[radius < 0.22]
    bars = (abs(x - 0.24) < 0.17) & (abs(y - 0.75) < 0.16)
    image[bars] = np.where(np.sin(200 * x**2) > 0, 215, 45)[bars]
    return np.asarray(np.round(image))


def adaptive_median(image: Image) -> Image:
    """Replace each extreme pixel by the median of the first window whose median is not extreme."""
    reach = _WIDEST_WINDOW // 2
    padded, filtered = np.pad(image, reach, mode="symmetric"), image.copy()
    rows, columns = np.nonzero((image == 0) | (image == _WHITE))
    for half in range(1, reach + 1):
        views = sliding_window_view(padded, (2 * half + 1,) * 2)
        windows = views[rows + reach - half, columns + reach - half]
        median = filtered[rows, columns] = np.median(windows, axis=(1, 2))
        undecided = (median == windows.min(axis=(1, 2))) | (median == windows.max(axis=(1, 2)))
        rows, columns = rows[undecided], columns[undecided]
        if not len(rows):
            break
    return filtered


@dataclass(frozen=True)
class SaltAndPepper:
    """Minimise 2 sum sqrt(alpha + (u - v)^2) over neighbours u, v of which one or both are noisy.

    The variables are the noisy pixels of a generated square image.
    """

    side: int = 256
    #: The chance that a pixel is made black or white.
    noise: float = 0.5
    alpha: float = 100.0

    def __post_init__(self) -> None:
        if self.side < _SMALLEST_SIDE or not 0 < self.noise < 1 or not self.alpha > 0:
            wanted = f"a side of at least {_SMALLEST_SIDE}, a noise between 0 and 1, and alpha > 0"
            raise ValueError(f"{self} needs {wanted}")

    @cached_property
    def original(self) -> Image:
        return draw_scene(self.side)

    @cached_property
    def noisy(self) -> Image:
        chance = np.random.default_rng(0).random(self.original.shape)
        return np.where(chance < self.noise, _WHITE * (chance < self.noise / 2), self.original)

    @cached_property
    def filtered(self) -> Image:
        return adaptive_median(self.noisy)

    @cached_property
    def _unknown(self) -> NDArray[np.bool_]:
        return np.asarray(self.filtered != self.noisy)

    def start(self) -> Vector:
        """Return the median filter's values."""
        return self.filtered[self._unknown]

    def casadi(self) -> dict[str, ca.MX]:
        """Return the problem as `nlpsol` takes it."""
        unknown = self._unknown.ravel()
        x = ca.MX.sym("x", int(unknown.sum()))
        pixels = ca.vertcat(x, self.noisy.ravel()[~unknown])
        place = np.argsort(np.argsort(~unknown, kind="stable")).reshape(self.noisy.shape)
        across, down = (place[:, :-1], place[:, 1:]), (place[:-1], place[1:])
        one, other = (np.append(a, b) for a, b in zip(across, down, strict=True))
        counts = np.minimum(one, other) < x.numel()
        jumps = pixels[one[counts].tolist()] - pixels[other[counts].tolist()]
        return {"x": x, "f": 2 * ca.sum1(ca.sqrt(self.alpha + jumps**2))}

    def restored(self, x: ArrayLike) -> Image:
        image = self.noisy.copy()
        image[self._unknown] = np.ravel(x)
        return image

    def psnr(self, image: Image) -> float:
        """Return the peak signal-to-noise ratio against the original, in decibels."""
        error = float(np.mean((image - self.original) ** 2))
        return 10 * float(np.log10(_WHITE**2 / error)) if error else np.inf
