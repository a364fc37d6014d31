"""What a download service is, and the list of them."""

import abc
import importlib
import pkgutil
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from wx_jax.services import sources
from wx_jax.services.client import Client
from wx_jax.services.folder import Folder
from wx_jax.services.request import Request


class Piece(NamedTuple):
    """Something that a folder lacks. It is fetched, or fails, on its own.

    Attributes:
        name: For messages, and to know it again. It is the same from day to day.
        group: Pieces that are likely to fail together, such as one model's, share this.
        fetch: Brings it into the folder. It raises OSError if another try may work, and InputError
            if the request is at fault.
        requests: How many it takes.
        calls: What those count toward the service's limits.
        is_urgent: Whether today's forecast may need it.
    """

    name: str
    group: str
    fetch: Callable[[], None]
    requests: int
    calls: float
    is_urgent: bool


class Service(abc.ABC):
    """A source of observations or of NWP, for one request and its folder."""

    TERMS: ClassVar[str]  # Its credit and its terms.
    GIVES_PLACES: ClassVar[bool] = False  # Then it comes before those that need coordinates.
    client: Client

    def __init__(self, request: Request, folder: Folder) -> None:
        self.request, self.folder = request, folder

    @classmethod
    def settled(cls, request: Request) -> Request:
        """Returns `request` with the service's defaults, or raises InputError."""
        return request

    @property
    def is_asked(self) -> bool:
        """Whether the request needs this service."""
        return True

    @abc.abstractmethod
    def missing(self) -> list[Piece]:
        """Returns what the folder lacks, the newest first. It asks the service nothing."""

    @abc.abstractmethod
    def finish(self, is_whole: bool) -> None:
        """Tells what the service lacks. `is_whole` says that no piece failed."""


def all_services() -> list[type[Service]]:
    """Returns those in `sources`, in the order in which they are asked."""
    names = (module.name for module in pkgutil.iter_modules(sources.__path__))
    found = [importlib.import_module(f"{sources.__name__}.{name}").SERVICE for name in names]
    return sorted(found, key=lambda service: not service.GIVES_PLACES)
