"""Read and write pickles without importing or calling what they name.

Apart from tensors and plain containers, each object becomes a `Sealed` record of how it would have been built.
Writing the record out again gives a pickle that builds the original object for whoever has its class.
"""

import codecs
import copyreg
import os
import pickle
import re
import sys
import warnings
import zipfile
from _compat_pickle import IMPORT_MAPPING, NAME_MAPPING
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import torch

from awa_torch._storage.files.text_files import TooLargeError

_FORCE = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
_BUILT: dict[str, Any] = {
    "_codecs.encode": lambda text, encoding: codecs.latin_1_encode(text)[0],
    "builtins.complex": complex,
    "builtins.frozenset": frozenset,
    "builtins.set": set,
    "collections.OrderedDict": OrderedDict,
    "torch.Size": torch.Size,
}
# These names are part of torch's file format.
_TENSOR_BUILDERS = re.compile(r"torch\._utils\._rebuild_(tensor(_v[23])?|parameter(_with_state)?|qtensor)")
# Calls that only make a value. They are recorded like the rest, never made.
_VALUES = re.compile(
    r"builtins\.(bytearray|bytes|dict|float|getattr|int|list|range|slice|str|tuple)"
    r"|(argparse|collections|decimal|fractions|pathlib(\._local)?|typing|uuid)\.[A-Z]\w*"
    r"|collections\.(defaultdict|deque)|datetime\.(date|datetime|time|timedelta|timezone)"
    r"|copyreg\._reconstructor|functools\.partial|logging\.getLogger|_?operator\.getitem|re\._compile"
    r"|types\.SimpleNamespace|zoneinfo\.ZoneInfo\._unpickle"
    r"|numpy\.(dtype|_?core\.(multiarray\.(_reconstruct|scalar)|numeric\._frombuffer))"
    r"|numpy\.random\.(_pickle\.__\w+_ctor|bit_generator\.__pyx_unpickle_\w+)"
    r"|torch\.(device|serialization\._get_layout|_utils\._rebuild_\w+|_tensor\._rebuild_from_type_v2)"
)


class NeedsCodeError(ValueError):
    """A file is of no use unless its code is run."""


class _ForbiddenError(ValueError):
    """The user has told torch to load nothing but tensors and plain containers."""


def _makes_a_value(name: str) -> bool:
    """Outside the standard library, a class called with arguments is taken for an enum or the like."""
    is_class = name.rpartition(".")[2].lstrip("_")[:1].isupper()
    return bool(_VALUES.fullmatch(name)) or (is_class and name.split(".")[0] not in sys.stdlib_module_names)


class _Named(type):
    """Stands for a class or function that a pickle names."""

    origin: tuple[str, str]

    @property
    def dotted(cls) -> str:
        """Under today's name: torch's pickles use those of Python 2."""
        module, name = cls.origin
        return ".".join(NAME_MAPPING.get(cls.origin, (IMPORT_MAPPING.get(module, module), name)))

    def __call__(cls, *arguments: Any) -> Any:
        if cls.dotted in _BUILT:
            return _BUILT[cls.dotted](*arguments)
        if _TENSOR_BUILDERS.fullmatch(cls.dotted):
            return getattr(sys.modules[cls.origin[0]], cls.origin[1])(*arguments)
        if cls.dotted == "builtins.getattr" and isinstance(outer := arguments[0], _Named):
            return _stand_in(outer.origin[0], f"{outer.origin[1]}.{arguments[1]}")
        if cls.dotted == "torch._tensor._rebuild_from_type_v2" and arguments[1].dotted == "torch.Tensor":
            return arguments[0](*arguments[2])  # a tensor that was given attributes
        if not _makes_a_value(cls.dotted):
            raise NeedsCodeError(cls.dotted)
        sealed = Sealed.__new__(cls, *arguments)  # type: ignore[arg-type]
        sealed.called = True
        return sealed


class Sealed(metaclass=_Named):
    """An object that was never built: its arguments, its state, and what was put in it as a dict or list."""

    dump_patches = False  # torch's old format asks this of a module's class

    arguments: tuple[Any, ...]
    called: bool
    state: Any
    keyed: dict[Any, Any]
    listed: list[Any]

    def __new__(cls, *arguments: Any) -> "Sealed":
        self = object.__new__(cls)
        self.arguments, self.called, self.state, self.keyed, self.listed = arguments, False, None, {}, []
        return self

    def __call__(self, *arguments: Any) -> None:
        raise NeedsCodeError(f"the result of {type(self).dotted}")

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.keyed[key] = value

    def append(self, value: Any) -> None:
        self.listed.append(value)

    def __deepcopy__(self, memo: object) -> "Sealed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        making = (
            (kind, self.arguments) if self.called else (vars(copyreg)["__newobj__"], (kind, *self.arguments))
        )
        return *making, self.state, iter(self.listed), iter(self.keyed.items())


@cache
def _stand_in(module: str, name: str) -> _Named:
    if not f"{module}{name}".isprintable():
        raise ValueError("it has a name that no class has")
    return _Named("Sealed", (Sealed,), {"origin": (module, name)})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and isinstance(constant := vars(torch).get(name), torch.dtype | torch.qscheme):
            return constant
        if (module, name) == ("torch.storage", "UntypedStorage"):
            return SimpleNamespace(dtype=torch.uint8)  # all that torch.load asks of a storage's class
        return _stand_in(module, name)


# Only the pickler that is written in Python can be told to name a class that it cannot import.
class _Pickler(pickle._Pickler):
    def save_global(self, named: Any, name: str | None = None) -> None:
        base: Any = super()
        if not isinstance(named, _Named):
            base.save_global(named, name)
            return
        module, qualified = named.origin
        outer, _, inner = qualified.rpartition(".")
        if outer:
            base.save_reduce(getattr, (_stand_in(module, outer), inner), obj=named)
        else:
            vars(self)["write"](pickle.GLOBAL + f"{module}\n{inner}\n".encode())
            base.memoize(named)


def load_pickle(file: IO[bytes], **options: Any) -> Any:
    return _Unpickler(file, **options).load()


def save_pickle(content: Any, file: IO[bytes]) -> None:
    _Pickler(file, protocol=2).dump(content)


_SEALING = SimpleNamespace(__name__=__name__, Unpickler=_Unpickler, Pickler=_Pickler, load=load_pickle)


@cache
def _warn_of_old_torch() -> None:
    if torch.__version__ < "2.10":  # torch compares these as versions
        print(
            f"Caution: a crafted checkpoint can make torch {torch.__version__} run code, even with weights_only "
            "(CVE-2026-24747). Unless you trust these files, upgrade to torch 2.10 or use safetensors.",
            flush=True,
        )


def load_torch(source: Path | bytes) -> Any:
    def load(**options: Any) -> Any:
        if isinstance(source, bytes):
            return torch.load(BytesIO(source), map_location="cpu", **options)
        return torch.load(source, map_location="cpu", mmap=zipfile.is_zipfile(source), **options)

    _warn_of_old_torch()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return load(weights_only=True)
        except pickle.UnpicklingError as error:
            if os.getenv(_FORCE, "").lower() in ("1", "y", "yes", "true"):
                raise _ForbiddenError(
                    f"{_FORCE} is set, and torch finds more than weights in it. "
                    "Unset that for awa-average, which passes other objects on unopened."
                ) from error
            # TorchScript and tar archives, which would get round our unpickler, fail with other errors.
            return load(weights_only=False, pickle_module=_SEALING)
        except RuntimeError as error:
            if "TorchScript" in str(error):
                raise NeedsCodeError("TorchScript") from error
            if _FORCE in str(error):  # its opposite is set as well
                raise _ForbiddenError(str(error)) from error
            raise


def save_torch(content: Any, target: Path | IO[bytes]) -> None:
    torch.save(content, target, pickle_module=_SEALING)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into one line that names it."""
    try:
        yield
    except NeedsCodeError as error:
        raise NeedsCodeError(
            f"{path}: loading it would run code ({error}). If you trust it, save its state_dict alone."
        ) from error
    except TooLargeError:
        raise
    except _ForbiddenError as error:
        raise ValueError(f"{path}: {error}") from error
    except FileNotFoundError as error:
        raise ValueError(f"{path}: no such file.") from error
    except PermissionError as error:
        raise ValueError(f"{path}: permission denied.") from error
    except Exception as error:
        raise ValueError(
            f"{path}: truncated, damaged or not a checkpoint ({str(error).split('. ')[0] or 'it ends early'})."
        ) from error
