"""The stateful shell of the online learners: input checks, streams, forecasts and checkpoints."""

from __future__ import annotations

import warnings
from os import PathLike
from typing import Any, ClassVar

from ovsmc._errors import UsageError, check_count
from ovsmc._series import Series, as_one_row, as_series
from ovsmc.filter._history import History
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import check_series, check_size, examine
from ovsmc.filter._stream import stream
from ovsmc.learners import _checkpoint
from ovsmc.learners._ascent import check_optimizer
from ovsmc.learners._base import Learner
from ovsmc.learners._engine import Engine, Settings
from ovsmc.learners._forecast import Forecast, Forecaster
from ovsmc.learners._scores import OneStepScore, SmoothedScore
from ovsmc.models import StateSpaceModel
from ovsmc.models._audit import audit
from ovsmc.proposals import Proposal


class _OnlineLearner(Learner):
    _score: ClassVar[type[OneStepScore]]
    _engine: Engine | None

    def __init__(
        self,
        model: StateSpaceModel,
        proposal: Proposal | None = None,
        *,
        num_particles: int = 1000,
        num_proposal_particles: int = 5,
        model_optimizer: Any = None,
        proposal_optimizer: Any = None,
        resampling: str = "multinomial",
        gradient_guard: bool = True,
        seed: int | None = None,
        jit_compile: bool = True,
    ) -> None:
        super().__init__(model, proposal, seed)
        self._settings = Settings(
            model,
            self.proposal,
            self._score,
            check_count("num_particles", num_particles),
            check_count("num_proposal_particles", num_proposal_particles),
            check_optimizer("model_optimizer", model_optimizer),
            check_optimizer("proposal_optimizer", proposal_optimizer),
            scheme_named(resampling),
            bool(gradient_guard),
            bool(jit_compile),
        )
        check_size(self._settings.largest_cloud)
        self._score.check(model, self._settings.num_particles)
        self._forecaster = Forecaster(model)
        self._last_date: Any = None

    @property
    def steps(self) -> int:
        """The number of observations consumed so far, missing ones included."""
        return self._engine.loop.steps if self._engine else 0

    def run(
        self,
        y: Any,
        *,
        inputs: Any = None,
        progress: bool | None = None,
        thin: int = 1,
        on_error: str = "raise",
    ) -> History:
        """Continue the stream. How it is cut into calls changes no bit of the result.

        After Ctrl-C the learner is consistent, and `steps` says where it stopped.

        Args:
            y: Observations, `[steps]` or `[steps, observation_dim]`. NaN is missing.
            inputs: Covariates, `[steps]` or `[steps, input_dim]`.
            progress: Show a bar. By default, in terminals and notebooks.
            thin: Keep rows `thin`, `2·thin`, ... of the whole stream, counted from one.
            on_error: `"skip"` treats an observation that no particle can explain as missing.

        Returns:
            The `History` of this stretch.

        Raises:
            FilterError: If no particle can explain an observation. The learner stays as it was
                just before it, and the error's `history` holds the rows so far.
        """
        if on_error not in ("raise", "skip"):
            raise UsageError(f"on_error must be 'raise' or 'skip', not {on_error!r}.")
        thin = check_count("thin", thin)
        series = as_series(y, inputs, self.model.dtype.as_numpy_dtype)
        engine = self._engine_for(series)
        last, self._last_date = self._last_date, None
        if last is not None and engine.loop.started:
            series.warn_unless_after(last)
        history = stream(
            engine.loop,
            engine.recorder,
            series,
            progress=progress,
            thin=thin,
            skip=on_error == "skip",
        )
        self._last_date = series.last_date
        if history.skipped_updates:
            warnings.warn(
                f"{history.skipped_updates} updates were skipped because their gradients were not "
                "finite. Look for extreme observations, or a model formula with no derivative.",
                RuntimeWarning,
                stacklevel=2,
            )
        return history

    def update(self, y_t: Any, *, inputs: Any = None) -> History:
        """`run` for one observation: a number or `[observation_dim]`, with inputs `[input_dim]`."""
        row = None if inputs is None else as_one_row(inputs, "inputs")
        return self.run(as_one_row(y_t, "observations"), inputs=row)

    def restart(self) -> None:
        """Begin a new record from the initial law, and keep all that was learned."""
        if self._engine:
            self._engine.loop.restart()

    def forecast(
        self, horizon: int, *, num_samples: int = 1000, inputs: Any = None, seed: int | None = None
    ) -> Forecast:
        """Draw futures from the current filter and parameters. The learner stays as it was.

        Args:
            horizon: The number of steps ahead.
            num_samples: The number of futures.
            inputs: Future covariates, `[horizon]` or `[horizon, input_dim]`.
            seed: Makes the draw repeatable.

        Returns:
            `states` and `observations`, each `[num_samples, horizon, dim]`, and `plot()`.
        """
        return self._forecaster(self._engine, horizon, num_samples, inputs, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on bit for bit. The file is replaced atomically."""
        _checkpoint.save(self, path)

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on from a checkpoint of a learner that was made with the same arguments.

        Raises:
            CheckpointError: If the file is damaged, newer or another learner's. Nothing changes.
        """
        _checkpoint.restore(self, path)
        self._last_date = None

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.model!r}, {self.proposal!r}, "
            f"num_particles={self._settings.num_particles}, steps={self.steps})"
        )

    def _engine_for(self, series: Series) -> Engine:
        settings = self._settings
        if self._engine is None:
            shapes = examine(
                self.model, series, settings.largest_cloud, traced=settings.jit_compile
            )
            audit(self.model, shapes, series.inputs[-1], learning=True)
            self._engine = Engine(settings, shapes, self._seed)
        else:
            check_series(series, self._engine.sampler.shapes)
        return self._engine


class OVSMC(_OnlineLearner):
    """Online variational SMC: learn a model and its proposal as observations arrive.

    With `GaussianMLP` this is the paper's Algorithm 2. Its gradient ignores how the previous filter
    depends on the parameters. So it is biased when the model is wrong, as on real data, and cannot
    part two noises that only add up in the next observation. There, prefer `RML` or `fit`.

    Args:
        model: The state-space model. It is changed in place.
        proposal: How particles move; `ResidualMLP()` by default. It is changed in place.
        num_particles: N, the particles that filter and give the model's gradient.
        num_proposal_particles: L, the few that give the proposal's gradient.
        model_optimizer: A Keras optimizer; Adam at 1e-3 by default.
        proposal_optimizer: The same, for the proposal.
        resampling: `"multinomial"`, `"stratified"` or `"systematic"`.
        gradient_guard: Scale down a gradient 100 times the size of the recent ones.
        seed: Makes the run repeatable.
        jit_compile: With `False`, steps run eagerly, so that `print` and debuggers work in a model.
    """

    _score = OneStepScore


class RML(_OnlineLearner):
    """Recursive maximum likelihood: `OVSMC` with the smoothed score as the model's gradient.

    It has no bias on real data, and takes the same arguments as `OVSMC`. Its cost grows with
    particles × parameters, so it suits tens of parameters and not networks.
    """

    _score = SmoothedScore
