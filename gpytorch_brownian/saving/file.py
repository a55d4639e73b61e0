"""What a file says of a model, and of the estimator or design that holds it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ..common.devices import on_device
from ..common.inputs import Runs
from ..data.dataset import Dataset
from ..data.scaling import fit_input_transform, fit_outcome_transform
from ..models.base import SurrogateModel
from . import archive, format_1
from .recipes import MODELS, Foreign, build, describe, faithful

_HOLDERS = ("KrigingRegressor", "SequentialDesign")


def _public(name: str) -> Any:
    return getattr(import_module("gpytorch_brownian"), name)


def _entry(thing: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    name = type(thing).__name__
    if name not in (*MODELS, *_HOLDERS) or type(thing) is not _public(name):
        raise TypeError(f"save takes one of {[*MODELS, *_HOLDERS]}, got {name}.")
    recipes, foreign = {}, {}
    for argument, value in arguments.items():
        try:
            recipes[argument] = faithful(value)
        except Foreign as missing:
            foreign[argument] = str(missing)
    return {"class": name, "arguments": recipes, "foreign": foreign}


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, a ``KrigingRegressor`` or a ``SequentialDesign``, with all its data.

    The file appears whole or not at all. Code is never saved: of your own kernel or function, the
    file holds only the parameters, and :func:`load` asks for the rest.
    """
    contents: dict[str, Any] = {"holder": None, "model": None}
    with on_device("cpu"):
        if not isinstance(model, SurrogateModel):
            _entry(model, {})
            holder, (arguments, attributes, model) = model, model._saved()
            contents["holder"] = _entry(holder, arguments) | {"attributes": describe(attributes)}
        if model is not None:
            contents["model"] = _entry(model, model._settings()) | {
                "runs": describe([model._data.first, *model._data.later]),
                "state": {name: describe(tensor) for name, tensor in model.state_dict().items()},
                "fixed": [name for name, p in model.named_parameters() if not p.requires_grad],
            }
    archive.write(contents, path)


@contextmanager
def _reading(path: Any) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error


def _arguments(entry: dict[str, Any], own: dict[str, Any], path: Any) -> dict[str, Any]:
    with _reading(path):
        recipes, foreign = entry["arguments"], entry["foreign"]
        found = {name: build(recipe) for name, recipe in recipes.items() if name not in own}
    if missing := [f"{name}= (it holds {v})" for name, v in foreign.items() if name not in own]:
        raise ValueError(
            f"{path} was saved with your own code, which a file does not hold. "
            f"Pass it again, to load(path, ...): {', '.join(missing)}."
        )
    if unknown := sorted(own.keys() - recipes.keys() - foreign.keys()):
        raise TypeError(f"The {entry['class']} in {path} has no argument {unknown[0]!r}.")
    return found | own


def _model(entry: dict[str, Any], own: dict[str, Any], path: Any) -> SurrogateModel:
    with _reading(path):
        cls, state, fixed = MODELS[entry["class"]], entry["state"], entry["fixed"]
        first, *later = (Runs(*parts) for parts in entry["runs"])
    settings = _arguments(entry, own, path)
    if "input_transform" in own:
        settings["input_transform"] = fit_input_transform(own["input_transform"], first.X)
    if "outcome_transform" in own:
        given = own["outcome_transform"], first, settings["input_transform"]
        settings["outcome_transform"] = fit_outcome_transform(*given)
    for name in ("input_transform", "outcome_transform"):  # Their buffers' shapes come from data.
        if settings[name] is not None:
            for prefix, part in settings[name].eval().to(first.X).named_modules(prefix=name):
                for buffer, value in list(part.named_buffers(recurse=False)):
                    setattr(part, buffer, state.get(f"{prefix}.{buffer}", value).clone())
    model = cls.__new__(cls)
    model._assemble(Dataset(first, tuple(later)), **settings)
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(
            f"{sorted(own) or 'The state'} does not match the model in {path}: {error}"
        ) from error
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in fixed)
    return model.eval()


def load(path: str | os.PathLike[str], **own: Any) -> Any:
    """Read what :func:`save` wrote, onto the CPU and ready to use.

    Args:
        path: The file.
        **own: The constructor arguments that held your own code, such as ``trend=basis``,
            ``covar_module=MyKernel()`` or ``boundaries=[...]``. Their parameters are restored.
    """
    contents = archive.read(path)
    with _reading(path):
        contents = format_1.upgrade(contents) if contents["version"] == 1 else contents
        outer, inner = contents["holder"], contents["model"]
        cls = outer and _public(_HOLDERS[_HOLDERS.index(outer["class"])])

    def load_model(code: Callable[[], dict[str, Any]]) -> SurrogateModel | None:
        return inner and _model(inner, {name: code()[name] for name in inner["foreign"]}, path)

    with on_device("cpu"):
        if outer is None:
            return _model(inner, own, path)
        holder = cls(**_arguments(outer, own, path))
        with _reading(path):
            vars(holder).update(build(outer["attributes"]))
        holder._restore(load_model)
    return holder
