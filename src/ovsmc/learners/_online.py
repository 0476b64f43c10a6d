"""The stateful shell of the online learners: input checks, streams, forecasts and checkpoints."""

from __future__ import annotations

import copy
from os import PathLike
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from ovsmc._core._errors import CheckpointError, OvsmcError, UsageError, check_count, warn
from ovsmc._core._interrupts import uninterrupted
from ovsmc._core._labels import Labels
from ovsmc._core._series import Series, as_observation, as_series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes, probe
from ovsmc.filter._forecast import Forecaster
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import scheme_named
from ovsmc.filter._setup import check_series, check_size, examine
from ovsmc.filter._step import Cloud, Observation, Sampler
from ovsmc.filter._stream import Recorder, stream
from ovsmc.learners import _checkpoint
from ovsmc.learners._algorithm import Algorithm, State, divide_variables
from ovsmc.learners._ascent import Ascent, check_optimizer
from ovsmc.learners._base import Learner
from ovsmc.learners._migration import add_missed, describe_missed, migrate_model, repack
from ovsmc.learners._scores import OneStepScore, SmoothedScore
from ovsmc.proposals import Proposal
from ovsmc.results._forecast import Forecast
from ovsmc.results._history import History


class _OnlineLearner(Learner):
    _score: ClassVar[type[OneStepScore]]
    _ess_threshold = 1.0
    _with_gradient = False  # At the end of each step's record, for those that replay the past.
    _rare_starts = True  # A stream has one first step. A replay or a pass has its own.
    _how_to_copy = "Use save(path), and restore(path) on a new learner."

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
        self._size = check_count("num_particles", num_particles)
        self._few = check_count("num_proposal_particles", num_proposal_particles)
        self._model_optimizer = check_optimizer("model_optimizer", model_optimizer)
        self._proposal_optimizer = check_optimizer("proposal_optimizer", proposal_optimizer)
        self._scheme = scheme_named(resampling)
        self._guard, self._jit = bool(gradient_guard), bool(jit_compile)
        check_size(max(self._size, self._few))
        self._score.check(model, self._size)
        self._forecaster = Forecaster(model)

    @property
    def steps(self) -> int:
        """The number of observations consumed so far, missing ones included."""
        return self._loop.steps if self._loop else 0

    @property
    def particles(self) -> np.ndarray:
        """The current cloud, `[num_particles, state_dim]`."""
        return self._cloud().particles.numpy()

    @property
    def weights(self) -> np.ndarray:
        """The weights of `particles`, `[num_particles]`. They sum to one."""
        weights = np.exp(self._cloud().log_weights.numpy().astype(float))
        return weights / weights.sum()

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
        series = as_series(y, inputs, self.model.dtype.as_numpy_dtype, self._labels)
        return self._consume(series, progress=progress, thin=thin, skip=on_error == "skip")

    def update(self, y_t: Any, *, inputs: Any = None) -> History:
        """`run` for one observation: a number or `[observation_dim]`, with inputs `[input_dim]`."""
        dtype = self.model.dtype.as_numpy_dtype
        return self._consume(as_observation(y_t, inputs, dtype, self._labels))

    def restart(self) -> None:
        """Begin a new record from the initial law, and keep all that was learned."""
        self._labels = self._labels.undated()
        self._forecaster.recent.clear()
        if self._loop:
            self._loop.restart()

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
            `states` and `observations`, each `[num_samples, horizon, dim]`, the dates that follow
            the data's in `index`, `to_frame()` and `plot()`.
        """
        if not self.steps:
            warn(
                "This learner has seen no observation, so its forecast starts from the model's "
                "initial law. To go on from the end of a record, run(y) first, or use the "
                "forecast() of the result of fit."
            )
        shapes = self._sampler.shapes if self._loop else None
        cloud = self._loop.state.cloud if self._loop and self._loop.started else None
        return self._forecaster(
            shapes, cloud, horizon, num_samples, inputs, seed, self.steps, self._labels
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on bit for bit. The file is replaced atomically."""
        self._save(path)

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on from a checkpoint of a learner that was made with the same arguments.

        Raises:
            CheckpointError: If the file is damaged, newer or another learner's. Nothing changes.
        """
        header, arrays = _checkpoint.read(path)
        migrate_model(header, arrays, type(self.model).__name__)
        describe_missed(header, self.model, described := self._describe())
        _checkpoint.check_learner(described, header, path)
        # The checks may have to build a loop and the proposal, so they work on a copy.
        twin, proposal = copy.copy(self), dict(vars(self.proposal))
        try:
            variables = twin._variables_for(header, arrays, path)
        except BaseException:
            self.proposal.__dict__ = proposal
            for ascent in set(twin._ascents) - set(self._ascents):
                ascent.abandon()
            raise
        with uninterrupted():
            vars(self).update(vars(twin))
            self.reset(seed=header["seed"])
            self._given_seed = twin._given_seed
            self._forecaster.recent.clear()
            self._labels = Labels.from_json(header.get("labels"))
            for name, variable in variables.items():
                variable.assign(arrays[name])

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.model!r}, {self.proposal!r}, "
            f"num_particles={self._size}, steps={self.steps})"
        )

    def _cloud(self) -> Cloud:
        if not (self._loop and self._loop.started):
            raise UsageError("There are no particles before a record's first observation.")
        return self._loop.state.cloud

    def _consume(self, series: Series, **options: Any) -> History:
        loop = self._loop_for(series)
        self._labels = series.labels.undated()  # An error may stop it at any date.
        if not (first := loop.steps):
            self._forecaster.recent.clear()
        try:
            history = stream(loop, self._recorder, series, **options)
        finally:
            self._forecaster.recent.add(series, loop.steps - first)
        self._labels = series.labels
        if history.skipped_updates:
            warn(
                f"{history.skipped_updates} updates were skipped because their gradients were not "
                "finite. Look for extreme observations, or a model formula with no derivative.",
                RuntimeWarning,
            )
        return history

    def _loop_for(self, series: Series) -> Loop:
        if self._loop:
            check_series(series, self._sampler.shapes)
            return self._loop
        size = max(self._size, self._few)
        return self._build(examine(self.model, series, size, needs="gradients", traced=self._jit))

    def _build(self, shapes: Shapes) -> Loop:
        model, size = self.model, self._size
        self._score.check(model, size)  # Again, now that its layers are built.
        sampler = Sampler(model, self.proposal, shapes, size, self._scheme, self._ess_threshold)
        self._attach(sampler, traced=self._jit)
        theta, lam = (list(part.values()) for part in divide_variables(sampler))
        score, model_ascent = self._score(sampler, theta), self._model_ascent(theta)
        proposal_ascent = Ascent(lam, self._proposal_optimizer, model.dtype, guard=self._guard)
        self._algorithm = algorithm = Algorithm(
            sampler, self._few, score, proposal_ascent, model_ascent
        )
        self._ascents = model_ascent, proposal_ascent
        self._mark_origin(algorithm.optimizer_variables().values())
        self._recorder = recorder = Recorder(sampler, learning=True)
        extra = sum(v.shape.num_elements() for v in theta) * self._with_gradient

        def transition(state: State | None, observation: Observation, key: tf.Tensor) -> Any:
            state, (step, gradient, events) = algorithm.step(state, observation, key)
            return state, [*recorder.record(step, events), gradient[:extra]]

        empty, changed = State(sampler.empty_cloud(), score.empty()), algorithm.changed().values()
        # It only splits the keys that a simulation draws from, so it needs no purpose of its own.
        self._loop = Loop(
            transition,
            sampler,
            empty,
            recorder.width + extra,
            self._seed,
            changed,
            purpose="",
            eager=not self._jit,
            rare_starts=self._rare_starts and score.is_quick_eagerly(),
        )
        return self._loop

    def _model_ascent(self, theta: list[tf.Variable]) -> Ascent:
        return Ascent(theta, self._model_optimizer, self.model.dtype, guard=self._guard)

    def _save(self, path: _checkpoint.Path, extra: Any = None) -> None:
        """`extra` is JSON that the command line keeps beside the learner."""
        if self._loop is None and self.proposal._dims is not None:
            raise CheckpointError(
                "This learner has a trained proposal but has seen no data, so its shapes are not "
                "known. Save it after its first observation."
            )
        input_dim = self._sampler.shapes.input_dim if self._loop else None
        header = {"learner": self._describe(), "input_dim": input_dim, "seed": self._seed}
        _checkpoint.write(
            path, header | {"labels": self._labels.to_json(), "extra": extra}, self._variables()
        )

    def _variables(self, *, built: bool = True) -> dict[str, tf.Variable]:
        """All that a checkpoint holds, under the names of its format."""
        if not (built and self._loop):
            return {f"model/{name}": v for name, v in self.model._variables().items()}
        cloud, scores = self._loop.state
        named = self._algorithm.changed()
        named |= {"filter/clock": self._loop.clock, "filter/particles": cloud.particles}
        named["filter/log_weights"] = cloud.log_weights
        named |= {f"filter/memory/{i}": v for i, v in enumerate(tf.nest.flatten(cloud.memory))}
        theta = divide_variables(self._sampler)[0]
        return named | {f"filter/scores/{k}": v for k, v in zip(theta, scores, strict=False)}

    def _variables_for(
        self, header: dict[str, Any], arrays: dict[str, Any], path: _checkpoint.Path
    ) -> dict[str, tf.Variable]:
        """The variables that a checkpoint's arrays go into, if they all fit."""
        input_dim, first_format = header["input_dim"], header["version"] == 1
        if input_dim is not None and not (
            self._loop and self._sampler.shapes.input_dim == input_dim
        ):
            try:
                inputs = np.ones(input_dim, self.model.dtype.as_numpy_dtype)
                shapes = probe(self.model, inputs, traced=self._jit)
            except OvsmcError as error:
                raise CheckpointError(
                    f"The checkpoint {path} does not suit this model: {error}"
                ) from error
            if first_format:
                add_missed(arrays, "model", self.model)
            _checkpoint.check_arrays(self._variables(built=False), arrays, "model/", path)
            self._build(shapes)
        variables = self._variables(built=input_dim is not None)
        _checkpoint.migrate(header["version"], arrays, variables)
        if first_format:
            add_missed(arrays, "model", self.model)
        if first_format and input_dim is not None:
            repack(arrays, variables, self._sampler, self._origin)
        _checkpoint.check_arrays(variables, arrays, "", path)
        return variables

    def _describe(self) -> dict[str, Any]:
        """What must be the same for a checkpoint's arrays to mean the same."""
        parameters = sorted(self.model._parameters().items())
        return {
            "method": type(self).__name__,
            "model": type(self.model).__name__,
            "dtype": self.model.dtype.name,
            "constraints": {k: p._constraint.signature(p._free) for k, p in parameters},
            "learned": sorted(self.model._learned()),
            "proposal": type(self.proposal).__name__,
            "num_particles": self._size,
            "num_proposal_particles": self._few,
            "resampling": self._scheme.__name__,
            "gradient_guard": self._guard,
            "model_optimizer": type(self._model_optimizer).__name__,
            "proposal_optimizer": type(self._proposal_optimizer).__name__,
        }


class OVSMC(_OnlineLearner):
    """Online variational SMC: learn a model and its proposal as observations arrive.

    With `GaussianMLP` this is the paper's Algorithm 2. Its gradient ignores how the previous filter
    depends on the parameters. So it is biased when the model is wrong, as on real data, and cannot
    part two noises that only add up in the next observation. There, prefer `OnlineMLE`.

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
