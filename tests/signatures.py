"""The public names and their signatures, as plain data."""

import dataclasses
import inspect


def parameters(function):
    """[name, kind, the default's repr or None] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(package):
    """Each public name's parameters, or None for what is not called."""
    items = {name: getattr(package, name) for name in package.__all__ if name != "models"}
    items |= {f"models.{name}": getattr(package.models, name) for name in package.models.__all__}
    found = {}
    for name, item in items.items():
        is_built = name not in ("AccuracyWarning", "Forecast", "Resources", "Result")
        found[name] = parameters(getattr(item, "tape_transform", item)) if is_built else None
        if not inspect.isclass(item):
            continue
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        own = (cls for cls in item.__mro__ if cls.__module__.startswith(package.__name__))
        members = {key for cls in own for key in (*vars(cls), *inspect.get_annotations(cls))}
        for key in sorted(members | {field.name for field in fields}):
            if not key.startswith("_"):
                member = getattr(item, key, None)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                found[f"{name}.{key}"] = parameters(member) if is_method else None
    return found
