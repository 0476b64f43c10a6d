"""Save and restore an online learner. `docs/streams.md` describes the format.

A released format must stay readable: a change to the names or meanings here needs a new version
and a migration in `read`.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from ovsmc._errors import CheckpointError, OvsmcError
from ovsmc._files import replacing
from ovsmc._interrupts import uninterrupted
from ovsmc.learners._engine import Engine
from ovsmc.models._probe import probe

if TYPE_CHECKING:
    from ovsmc.learners._online import _OnlineLearner

FORMAT, VERSION = "ovsmc-checkpoint", 1
Path = str | PathLike[str]


def save(learner: _OnlineLearner, path: Path, extra: Any = None) -> None:
    """`extra` is JSON that the command line keeps beside the learner."""
    if learner._engine is None and learner.proposal._dims is not None:
        raise CheckpointError(
            "This learner has a trained proposal but has seen no data, so its shapes are not "
            "known. Save it after its first observation."
        )
    engine = learner._engine
    header = {
        "format": FORMAT,
        "version": VERSION,
        "learner": _describe(learner),
        "input_dim": engine.sampler.shapes.input_dim if engine else None,
        "seed": learner._seed,
        "extra": extra,
    }
    arrays = {name: variable.numpy() for name, variable in _variables(learner, engine).items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    try:
        with replacing(path) as file:
            np.savez(file, **arrays)
    except OSError as error:
        raise CheckpointError(f"Cannot write the checkpoint {path}: {error.strerror}.") from error


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a whole checkpoint of a known version."""
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise CheckpointError(f"{path} is not an ovsmc checkpoint.")
            try:
                with zipfile.ZipFile(file) as archive:
                    arrays = _read_arrays(archive, path)
            except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError, RuntimeError):
                raise CheckpointError(f"The checkpoint {path} is truncated or damaged.") from None
    except OSError as error:
        raise CheckpointError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    try:
        header = json.loads(arrays.pop("header").tobytes())
        known, newer = header["format"] == FORMAT, header["version"] > VERSION
    except (KeyError, TypeError, ValueError):
        known = False
    if not known:
        raise CheckpointError(f"{path} is not an ovsmc checkpoint.")
    if newer:
        raise CheckpointError(
            f"The checkpoint {path} has the newer format version {header['version']}, and this "
            f"ovsmc reads up to {VERSION}. Upgrade ovsmc."
        )
    return header, arrays


def restore(learner: _OnlineLearner, path: Path) -> None:
    """Check everything first, so that a refusal changes nothing."""
    proposal = dict(vars(learner.proposal))  # The checks may have to build it.
    try:
        _restore(learner, path)
    except CheckpointError:
        learner.proposal.__dict__ = proposal
        raise


def _restore(learner: _OnlineLearner, path: Path) -> None:
    header, arrays = read(path)
    for name, here in _describe(learner).items():
        if (there := header["learner"].get(name)) != here:
            raise CheckpointError(
                f"The checkpoint {path} belongs to another learner: its {name} is {there}, "
                f"but this one's is {here}."
            )
    engine, input_dim = learner._engine, header["input_dim"]
    if input_dim is not None and (engine is None or engine.sampler.shapes.input_dim != input_dim):
        try:
            inputs = np.ones(input_dim, learner.model.dtype.as_numpy_dtype)
            shapes = probe(learner.model, inputs, traced=learner._settings.jit_compile)
        except OvsmcError as error:
            raise CheckpointError(
                f"The checkpoint {path} does not suit this model: {error}"
            ) from error
        _check_arrays(_variables(learner, None), arrays, "model/", path)
        engine = Engine(learner._settings, shapes, learner._seed)

    variables = _variables(learner, None if input_dim is None else engine)
    _check_arrays(variables, arrays, "", path)
    with uninterrupted():
        if engine:
            engine.reset(header["seed"])
        for name, variable in variables.items():
            variable.assign(arrays[name])
        learner._engine, learner._seed = engine, header["seed"]


def _read_arrays(archive: zipfile.ZipFile, path: Path) -> dict[str, np.ndarray]:
    if "header.npy" not in archive.namelist():
        raise CheckpointError(f"{path} is not an ovsmc checkpoint.")
    if archive.testzip() is not None:
        raise zipfile.BadZipFile
    return {
        name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
        for name in archive.namelist()
    }


def _variables(learner: _OnlineLearner, engine: Engine | None) -> dict[str, tf.Variable]:
    """Before its first observation, a learner has only the model's."""
    if engine:
        return engine.variables()
    return {f"model/{name}": variable for name, variable in learner.model._variables().items()}


def _describe(learner: _OnlineLearner) -> dict[str, Any]:
    """What must be the same for the saved arrays to mean the same."""
    settings, parameters = learner._settings, sorted(learner.model._parameters().items())
    return {
        "method": type(learner).__name__,
        "model": type(settings.model).__name__,
        "dtype": settings.model.dtype.name,
        "constraints": {
            name: parameter._constraint.signature(parameter._free) for name, parameter in parameters
        },
        "learned": [name for name, parameter in parameters if parameter.trainable],
        "proposal": type(settings.proposal).__name__,
        "num_particles": settings.num_particles,
        "num_proposal_particles": settings.num_proposal_particles,
        "resampling": settings.scheme.__name__,
        "gradient_guard": settings.gradient_guard,
        "model_optimizer": type(settings.model_optimizer).__name__,
        "proposal_optimizer": type(settings.proposal_optimizer).__name__,
    }


def _check_arrays(
    variables: dict[str, tf.Variable], arrays: dict[str, np.ndarray], prefix: str, path: Path
) -> None:
    here = {k: f"{v.dtype.name}{v.shape.as_list()}" for k, v in variables.items()}
    there = {k: f"{v.dtype.name}{list(v.shape)}" for k, v in arrays.items() if k.startswith(prefix)}
    for name in here | there:
        if here.get(name) != there.get(name):
            raise CheckpointError(
                f"The checkpoint {path} belongs to another model or learner: {name} is "
                f"{there.get(name, 'absent')} there, but {here.get(name, 'absent')} here."
            )
