"""The file: a ``torch.save`` archive of tensors and plain data. See docs/interface.md."""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..common.devices import on_device
from ..common.inputs import Runs
from ..models.base import SurrogateModel
from .arguments import MODELS, arguments_of
from .recipes import Foreign, build, describe, faithful

_FORMAT = "gpytorch_brownian"
_VERSION = 1


def save(model: SurrogateModel, path: str | os.PathLike[str]) -> None:
    """Write a model with its data, noise, parameters and transforms.

    The file appears whole or not at all. Code is never saved: of your own kernel or function, the
    file holds only the parameters, and :func:`load` asks for the rest.
    """
    if type(model) not in MODELS.values():
        raise TypeError(
            f"save takes one of {list(MODELS)}, got {type(model).__name__}. "
            "A KrigingRegressor keeps one as .model_, and a SequentialDesign as .model."
        )
    recipes, foreign = {}, {}
    with on_device("cpu"):
        for name, value in arguments_of(model).items():
            try:
                recipes[name] = faithful(value)
            except Foreign as missing:
                foreign[name] = str(missing)
    contents = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": type(model).__name__,
        "runs": [describe(list(runs)) for runs in (model._runs, *model._imagined)],
        "arguments": recipes,
        "foreign": foreign,
        "state": {name: describe(tensor) for name, tensor in model.state_dict().items()},
        "fixed": [name for name, p in model.named_parameters() if not p.requires_grad],
    }
    path = Path(os.path.realpath(path))
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    foreign = f"{path} is not a model saved by gpytorch_brownian"
    with open(path, "rb") as file:
        try:
            # Torch does not look at the archive's checksums.
            with zipfile.ZipFile(file) as archive:
                damaged = archive.testzip()
        except Exception:
            raise ValueError(f"{foreign}, or it is cut off or damaged.") from None
        if damaged is not None:
            raise ValueError(f"{path} is damaged: the checksum of {damaged} is wrong.")
        if any(name.endswith("constants.pkl") for name in archive.namelist()):  # TorchScript.
            raise ValueError(f"{foreign}. Nothing in it was run.")
        file.seek(0)
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:
            raise ValueError(f"{foreign}. Nothing in it was run.") from None
    if not isinstance(contents, dict) or contents.get("format") != _FORMAT:
        raise ValueError(f"{foreign}.")
    if contents.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {contents.get('version')}, which is newer than this "
            f"release reads ({_VERSION}). Upgrade gpytorch_brownian."
        )
    return contents


def load(path: str | os.PathLike[str], **own: Any) -> SurrogateModel:
    """Read a model that :func:`save` wrote, onto the CPU and ready to predict.

    Args:
        path: The file.
        **own: The constructor arguments that held your own code, such as ``trend=basis``,
            ``covar_module=MyKernel()`` or ``boundaries=[...]``. Their parameters are restored.
    """
    contents = _read(path)
    try:
        cls, recipes, foreign = (
            MODELS[contents["model"]],
            contents["arguments"],
            contents["foreign"],
        )
        runs, *imagined = (Runs(*parts) for parts in contents["runs"])
        state, fixed = contents["state"], contents["fixed"]
        with on_device("cpu"):
            arguments = {name: build(recipe) for name, recipe in recipes.items() if name not in own}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error
    if missing := [
        f"{name}= (it holds {what})" for name, what in foreign.items() if name not in own
    ]:
        raise ValueError(
            f"{path} was saved with your own code, which a file does not hold. "
            f"Pass it again, to load(path, ...): {', '.join(missing)}."
        )
    if unknown := sorted(own.keys() - recipes.keys() - foreign.keys()):
        raise TypeError(f"The {cls.__name__} in {path} has no argument {unknown[0]!r}.")
    model = cls(*runs, **arguments | own)  # type: ignore[arg-type]
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(
            f"{sorted(own) or 'The state'} does not match the model in {path}: {error}"
        ) from error
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in fixed)
    model._imagined = tuple(imagined)
    return model.eval()
