"""The public names, with their members and parameters."""

import inspect

import torchspdhg as tsp


def public():
    """Yields each module's name and docstring, and its public objects by name."""
    top = {name: getattr(tsp, name) for name in tsp.__all__ if not name.startswith("_")}
    own = {name: value for name, value in top.items() if not inspect.ismodule(value)}
    yield "torchspdhg", tsp.__doc__, own
    for name, module in top.items():
        if inspect.ismodule(module):
            names = [inner for inner in module.__all__ if inner not in own]
            yield (
                f"torchspdhg.{name}",
                module.__doc__,
                {inner: getattr(module, inner) for inner in names},
            )


def parameters(function):
    if inspect.isclass(function) and issubclass(function, BaseException):
        return []
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def members(kind, with_inherited=False):
    """Public methods and properties, less those that a public base class already documents."""
    listed = {value for _, _, objects in public() for value in objects.values()}
    inherited = {name for base in kind.__mro__[1:] if base in listed for name in dir(base)}
    for name, member in inspect.getmembers(kind):
        ours = any(
            name in vars(base) for base in kind.__mro__ if base.__module__.startswith("torchspdhg")
        )
        if (
            ours
            and name[0] != "_"
            and (with_inherited or name not in inherited)
            and (callable(member) or isinstance(member, property))
        ):
            yield name, member
