"""Tables and index maps for the cosine transforms. simd/cosine_axis.h gives the layouts."""

import numpy as np

from ..._support.memory import aligned_zeros
from ..._support.types import Array, Floats, Ints
from ._cosine import STRIP_WIDTH, Transform


def _padded(n: int) -> int:
    return -(-n // STRIP_WIDTH) * STRIP_WIDTH


class CosineAxis:
    """A transform of length n, evaluated from the least to the greatest of `used`."""

    def __init__(self, n: int, used: Ints) -> None:
        self.n = n
        self.first = int(used.min())
        self.n_window = int(used.max()) + 1 - self.first
        k = np.arange(n)
        radices, scrambled, digits, length = [], np.zeros(n, int), k, n
        while length > 1:
            radix = next(p for p in (4, *range(2, length + 1)) if length % p == 0)
            length //= radix
            digits, digit = np.divmod(digits, radix)
            scrambled += digit * length
            radices.append(radix)
        self.radices = np.array([*radices, 0], np.intc)
        self.scrambled = np.append(scrambled, n).astype(np.intc)
        # Even points in order, then odd points backwards.
        points = self.first + np.arange(self.n_window)
        self.slots = np.full(_padded(self.n_window), n, np.intc)
        self.slots[: self.n_window] = np.where(points % 2, n - 1 - points // 2, points // 2)
        self.roots = np.exp(2j * np.pi * k / n).view(float)
        self.shifts = (np.exp(0.5j * np.pi * k / n) / np.sqrt(np.where(k, 2 * n, n))).view(float)

    def basis(self, frequencies: Ints) -> Floats:
        """Orthonormal cosines: points by frequencies."""
        angles = np.pi * np.outer(np.arange(self.n) + 0.5, frequencies) / self.n
        return np.cos(angles) * np.sqrt(np.where(frequencies, 2, 1) / self.n)


class CosineLayout:
    """The transforms of a lattice of this shape, with a window round these nodes.

    Nodes, coefficients and windows are stacked, period after period.
    """

    def __init__(self, shape: tuple[int, int], nodes: Ints, n_periods: int = 1) -> None:
        self.shape, self.n_periods = shape, n_periods
        _, rows, columns = np.unravel_index(nodes, (n_periods, *shape))
        self.rows, self.columns = CosineAxis(shape[0], rows), CosineAxis(shape[1], columns)
        self.n_modes = shape[0] * _padded(shape[1])
        self.n_halfway = _padded(self.rows.n_window) * _padded(shape[1])
        self.n_places = _padded(self.rows.n_window) * self.columns.n_window
        self.n_coefficients, self.n_window = n_periods * self.n_modes, n_periods * self.n_places

    def coefficient_index(self, modes: Ints) -> Ints:
        """Where the coefficients of these row-major frequencies are stored."""
        row, column = np.divmod(modes, self.shape[1])
        strip, lane = np.divmod(column, STRIP_WIDTH)
        return (strip * self.shape[0] + row) * STRIP_WIDTH + lane

    def in_strips(self, values: Floats) -> Array:
        """An array by frequency, stored as coefficients are, in single precision."""
        padded = np.pad(values, [(0, 0), (0, -self.shape[1] % STRIP_WIDTH)])
        strips = padded.reshape(self.shape[0], -1, STRIP_WIDTH).swapaxes(0, 1)
        return strips.astype(np.float32, order="C").ravel()

    def window_index(self, nodes: Ints) -> Ints:
        """Where the values of these row-major nodes are stored."""
        period, row, column = np.unravel_index(nodes, (self.n_periods, *self.shape))
        strip, lane = np.divmod(row - self.rows.first, STRIP_WIDTH)
        line = strip * self.columns.n_window + column - self.columns.first
        return period * self.n_places + line * STRIP_WIDTH + lane


class Synthesis:
    """One thread's workspace for the field at some nodes."""

    def __init__(self, like: CosineLayout, nodes: Ints) -> None:
        layout = CosineLayout(like.shape, nodes if len(nodes) else np.zeros(1, int), like.n_periods)
        self.transform, self.places = Transform(layout), layout.window_index(nodes)
        self.window = aligned_zeros(layout.n_window, np.float32)

    def field(self, coefficients: Array) -> Array:
        self.transform.synthesize(coefficients, self.window)
        return self.window.take(self.places)
