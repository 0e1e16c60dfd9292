"""The keywords that `least_squares` hands on, for editors and type checkers."""

from collections.abc import Callable
from typing import TypedDict

from jax.typing import ArrayLike, DTypeLike

from qnstop_jax.api.arguments import SeedLike
from qnstop_jax.api.known import KnownLike
from qnstop_jax.driver.hardware.devices import DevicesLike
from qnstop_jax.evaluation.constraints import ConstraintsLike
from qnstop_jax.evaluation.host.workers import ExecutorLike
from qnstop_jax.evaluation.objective import Evaluation, OnError
from qnstop_jax.methods.registry import MethodLike
from qnstop_jax.results.history import Level
from qnstop_jax.results.result import Result
from qnstop_jax.space.starts import PointLike, StartsLike
from qnstop_jax.storage.archive import Path


class Options(TypedDict, total=False):
    """As in `minimize`."""

    args: object
    scale: PointLike | None
    method: MethodLike
    batch_size: int | None
    starts: StartsLike | None
    max_evals: float | None
    max_iters: float | None
    max_time: float | None
    target: ArrayLike | None
    tol: ArrayLike | None
    cheap: bool | None
    seed: SeedLike
    noisy: bool | None
    common_random_numbers: bool
    maximize: bool
    constraints: ConstraintsLike
    constraint_tol: float | None
    polish: MethodLike | None
    evaluation: Evaluation
    vectorized: bool
    workers: int | ExecutorLike | None
    on_error: OnError
    devices: DevicesLike
    dtype: DTypeLike | None
    callback: Callable[[Result], object] | None
    progress: bool | None
    history: Level
    checkpoint: Path | None
    log: bool | Path | None
    known: KnownLike
    asynchronous: bool
    timeout: float | None
