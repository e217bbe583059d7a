"""Digests of what a result depends on beyond its names, so that an edit makes it run again."""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(*parts: object) -> str:
    """Return a short hash of data and code. It begins with a letter, to stay text in a sheet."""
    total = hashlib.sha256()
    for piece in _pieces(parts, {}):
        total.update(len(piece).to_bytes(8) + piece)
    return "h" + total.hexdigest()[:15]


def _pieces(thing: object, seen: dict[int, object]) -> Iterator[bytes]:
    if isinstance(thing, bytes | np.ndarray | np.generic):
        yield thing if isinstance(thing, bytes) else thing.tobytes()
    elif thing is None or isinstance(thing, str | int | float | complex):
        yield ascii(thing).encode()
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # kept alive, so that its id is not given out again
        for inner in _inside(thing):
            yield from _pieces(inner, seen)


def _inside(thing: object) -> list[object]:
    """Return what the thing's behaviour rests on. Functions may come from a notebook, or a file."""
    match thing:
        case list() | tuple():
            return [*thing]
        case set() | frozenset():
            return [*sorted(map(digest, thing))]
        case Mapping():
            return [*thing.items()]
        case partial():
            return [thing.func, thing.args, thing.keywords]
        case MethodType():
            return [thing.__func__, thing.__self__]
        case CodeType():
            return [thing.co_code, thing.co_names, thing.co_consts]
        case FunctionType() if _is_the_users(thing.__module__):
            code, file = thing.__code__, Path(thing.__code__.co_filename)
            named = [thing.__globals__.get(name) for name in _names(code)]
            # A name may be that of a module beside the file, which the function imports late.
            files = [file, *(file.parent / f"{name}.py" for name in _names(code))]
            named += [each.read_bytes() for each in files if os.path.isfile(each)]
            closure = [cell.cell_contents for cell in thing.__closure__ or () if _is_set(cell)]
            return [code, thing.__defaults__, thing.__kwdefaults__, closure, named]
        case ModuleType() if _is_the_users(thing.__name__):
            return [{name: value for name, value in vars(thing).items() if name[:2] != "__"}]
        case type() if _is_the_users(thing.__module__):
            return [thing.__bases__, vars(thing)]
        case FunctionType() | ModuleType() | type():
            return [thing.__name__]
    wrapped = [getattr(thing, name, None) for name in ("__wrapped__", "fget", "__name__")]
    own = _is_the_users(type(thing).__module__) or isinstance(thing, SimpleNamespace)
    return [type(thing), *wrapped, getattr(thing, "__dict__", None) if own else None]


def _is_set(cell: CellType) -> bool:
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True


def _names(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _is_the_users(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names or package.startswith("cgbackend"):
        return False
    return not str(getattr(sys.modules.get(package), "__file__", "")).startswith(_INSTALLED)
