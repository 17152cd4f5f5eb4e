"""Pickles that survive a move of the code: a public name, a version, and plain values."""

from collections.abc import Callable
from typing import Any, TypeVar

FORMAT_VERSION = 4
PACKAGE = __name__.partition(".")[0]

State = dict[str, Any]
Kind = TypeVar("Kind", bound=type)

# For a class and a format version, how its pickled state becomes that of the next version.
# compat.py fills this in.
MIGRATIONS: dict[tuple[type, int], Callable[[State], State]] = {}
_UNEXPORTED: dict[str, type] = {}


def check_version(version: Any, subject: str) -> None:
    """Refuse a format that this release does not know."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{subject} has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torchcp_noise."
        )


def exported(kind: Kind) -> Kind:
    """Pickle the class as ``torchcp_noise.<name>``, whichever file defines it."""
    kind.__module__ = PACKAGE
    return kind


def blank(name: str) -> Any:
    """An empty object of a class that has no public name. Pickles call this: never rename it."""
    return object.__new__(_UNEXPORTED[name])


blank.__module__ = PACKAGE


class Versioned:
    """Pickles as a dict with a format version. By default the dict holds the attributes.

    A class that is not ``exported`` passes ``pickled_as=``, a name that it keeps for good.
    """

    def __init_subclass__(cls, pickled_as: str | None = None) -> None:
        super().__init_subclass__()
        if pickled_as is not None:
            _UNEXPORTED[pickled_as] = cls

    def pack(self) -> State:
        """Tensors, plain values and other ``Versioned`` objects that describe this one."""
        return dict(vars(self))

    def unpack(self, state: State) -> None:
        """Become the object that ``pack`` described."""
        vars(self).update(state)

    def __reduce_ex__(self, protocol: Any) -> Any:
        for name, kind in _UNEXPORTED.items():
            if kind is type(self):
                return blank, (name,), self.__getstate__()
        return super().__reduce_ex__(protocol)

    def __getstate__(self) -> State:
        return {**self.pack(), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("format_version", 1)
        check_version(version, f"The pickled {type(self).__name__}")
        for (kind, source), migrate in sorted(MIGRATIONS.items(), key=lambda item: item[0][1]):
            if isinstance(self, kind) and source >= version:
                state = migrate(state)
        self.unpack(state)
