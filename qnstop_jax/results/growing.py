"""Arrays that are appended to, in time that is linear in their length."""

from collections.abc import Mapping

import numpy as np

from qnstop_jax.arrays import Arrays


class Growing:
    """Named arrays with the same number of rows. One that begins late or pauses has NaN there."""

    def __init__(self, rows: Mapping[str, np.ndarray] | None = None) -> None:
        self._buffers: Arrays = {}
        self._count = 0
        if rows:
            self.append(rows)

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        return self._count * sum([buffer.strides[0] for buffer in self._buffers.values()])

    def append(self, rows: Mapping[str, np.ndarray]) -> None:
        count, end = self._count, self._count + len(next(iter(rows.values())))
        for name in [*rows, *self._buffers.keys() - rows.keys()]:
            old = self._buffers.get(name)
            if old is None or len(old) < end:
                like = rows[name] if old is None else old
                self._buffers[name] = np.empty((2 * end, *like.shape[1:]), like.dtype)
                if count:
                    self._buffers[name][:count] = np.nan if old is None else old[:count]
            self._buffers[name][count:end] = rows.get(name, np.nan)
        self._count = end

    def arrays(self, first: int = 0) -> Arrays:
        """Return views that cannot be written to."""
        views = {name: buffer[first : self._count] for name, buffer in self._buffers.items()}
        for view in views.values():
            view.flags.writeable = False
        return views

    def reorder_last(self, order: np.ndarray) -> None:
        for buffer in self._buffers.values():
            last = buffer[self._count - len(order) : self._count]
            last[:] = last[order]
