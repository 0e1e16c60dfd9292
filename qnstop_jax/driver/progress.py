"""The progress bar."""

import math
import sys
import time
from typing import Any

from qnstop_jax.driver.hardware import devices
from qnstop_jax.driver.run import Run

QUIET_SECONDS = 2.0
REFRESH_SECONDS = 0.1


class Progress:
    """`wanted=None` shows a bar on a terminal or in a notebook, once a run has taken a while."""

    def __init__(self, run: Run, wanted: bool | None) -> None:
        if wanted not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, got {wanted!r}")
        self._run, self._bar = run, None
        shown = _has_display() if wanted is None else wanted
        self._due = run.began + QUIET_SECONDS * (wanted is None)
        if not (shown and devices.leads(run.request.mesh)):
            self._due = math.inf

    def update(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + REFRESH_SECONDS
        request, result = self._run.request, self._run.result(history=False)
        elapsed = time.monotonic() - self._run.began
        shares = [result.nfev / request.max_evals, result.nit / request.max_iters]
        share = min(1, max(*shares, elapsed / max(request.max_time, 1e-9)))
        bar: Any = self._bar
        if bar is None:
            bar = self._bar = _new_bar(share)
        bar.n = 1 if result.success else share
        violation = f", violation {result.constraint_violation:.2g}" * (
            result.constraints is not None
        )
        bar.set_postfix_str(f"{result.nfev:,} evaluations, fun {result.fun:.8g}{violation}")

    def close(self) -> None:
        if self._bar is not None:
            self._due = 0
            self.update()
            self._bar.close()


def counter(unit: str, total: int, wanted: bool | None, **options: Any) -> Any:
    """Return a bar of tqdm's that counts. A `total` of 0 is not known."""
    from tqdm.auto import tqdm

    shown, delay = _has_display() if wanted is None else wanted, QUIET_SECONDS * (wanted is None)
    return tqdm(total=total or None, unit=f" {unit}", disable=not shown, delay=delay, **options)


def _has_display() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def _new_bar(share: float) -> Any:
    from tqdm.auto import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(total=1, initial=share, bar_format=layout, smoothing=0, dynamic_ncols=True)
