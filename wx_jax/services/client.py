"""Requests to one service: its rate limits, retries, and messages that never hold the key."""

import contextlib
import json
import logging
import math
import time
import urllib.parse
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import requests
import urllib3

import wx_jax
from wx_jax.durations import DAY, HOUR, format_time
from wx_jax.errors import InputError

_log = logging.getLogger(__name__)
_Parsed = TypeVar("_Parsed")

TIMEOUT_SECONDS = (15, 180)  # To connect, and between bytes.
_RETRIES, _CONNECT_RETRIES = 7, 1  # The waits double, and together outlast a minute's limit.
_BACKOFF_SECONDS = 0.6
_WAITS_AFTER_DAMAGE = (5, 20, 60, 120)  # Seconds. Together they outlast a stall.
_USUAL_SECONDS = 1.5  # Of a request. It is a guess.
_CUT_SHORT = "\0"  # It ends the text of such a reply, which may still say why.
_BUSY = (429, 500, 502, 503, 504)
_REFUSED, _KEY_REFUSED = (400, 422), (401, 403)
_MAX_REASON = 200
GO_ON = "Nothing that was complete is lost. Run the same command again"


class Limit(NamedTuple):
    calls: float
    seconds: float


class RefusedError(InputError):
    """A service will not give what was asked for, and says why."""


class KeyRefusedError(RefusedError):
    """It will give nothing at all with this API key."""


class LimitError(OSError):
    """It will give nothing more for an hour or a day."""


class DamagedReplyError(ValueError):
    """A reply was cut short, or is not what was asked for."""


class _QuotaSpentError(Exception):
    """It is no OSError, which `requests` would take for a lost connection."""


class _Retry(urllib3.Retry):
    """Does not wait out a limit of an hour or a day."""

    def increment(self, *arguments: Any, **named: Any) -> Any:
        reply = named.get("response")
        if reply is not None and reply.status == requests.codes.too_many_requests:
            for word, seconds in ((b"daily", DAY), (b"hourly", HOUR)):
                if word in reply.data.lower():
                    raise _QuotaSpentError(seconds)
        return super().increment(*arguments, **named)


def new_session() -> requests.Session:
    """Returns a session that names this program, and takes proxies from the environment."""
    session = requests.Session()
    session.headers["User-Agent"] = f"wx_jax/{wx_jax.__version__}"
    return session


class Client:
    """One request at a time.

    Attributes:
        name: The service, for messages.
        limits: The calls that it allows in each span.
        ledger: The `[time, calls]` that count toward those. The caller may keep it between runs.
        key: An API key, if there is one.
    """

    def __init__(
        self, name: str, limits: Sequence[Limit], ledger: list[list[float]], key: str = ""
    ) -> None:
        self.name, self.limits, self.ledger, self.key = name, limits, ledger, key
        retry = _Retry(
            total=_RETRIES,
            connect=_CONNECT_RETRIES,
            read=_CONNECT_RETRIES,
            status_forcelist=_BUSY,
            backoff_factor=_BACKOFF_SECONDS,
            raise_on_status=False,
        )
        self._session = new_session()
        self._patient = requests.adapters.HTTPAdapter(max_retries=retry)
        self._hasty = requests.adapters.HTTPAdapter()

    def get(
        self,
        url: str,
        parameters: Mapping[str, Any],
        parse: Callable[[str], _Parsed],
        calls: float = 1,
    ) -> _Parsed:
        """Returns what `parse` makes of a reply. If it raises DamagedReplyError, it is asked again.

        `calls` is what the request counts toward the limits.
        """
        for wait in (0, *_WAITS_AFTER_DAMAGE):
            time.sleep(wait)
            try:
                return parse(self._text(url, parameters, calls, self._patient))
            except DamagedReplyError as error:
                cause = self._without_key(str(error))
        raise OSError(f"{self.name} keeps sending a damaged reply ({cause}). {GO_ON} later.")

    def get_if_there(self, url: str) -> str:
        """Returns a page that can be done without, or no text."""
        with contextlib.suppress(OSError, ValueError):
            return self._text(url, {}, 1, self._hasty)
        return ""

    def seconds_for(self, requests: int, calls: float) -> float:
        """Returns about how long some requests take within the limits."""
        waits, now = [0.0], time.time()
        for limit in self.limits:
            spent = sum(counted for when, counted in self.ledger if now - when < limit.seconds)
            waits.append((math.ceil((spent + calls) / limit.calls) - 1) * limit.seconds)
        return max(*waits, requests * _USUAL_SECONDS) if requests else 0

    def _text(self, url: str, parameters: Mapping[str, Any], calls: float, adapter: Any) -> str:
        self._wait_for(calls)
        self._session.mount(url, adapter)
        host = urllib.parse.urlsplit(url).netloc
        parameters = {**parameters, **({"apikey": self.key} if self.key else {})}
        # The errors of `requests` quote the address, and with it the key, so none is passed on.
        try:
            with self._key_hidden_from_logs():
                reply = self._session.get(
                    url, params=parameters, timeout=TIMEOUT_SECONDS, stream=True
                )
                text = _body(reply)
        except _QuotaSpentError as error:
            (span,) = error.args
            raise self._limit_reached(span, (time.time() // span + 1) * span) from None
        except requests.RequestException as error:
            raise OSError(
                f"Could not reach {self.name} at {host} ({type(error).__name__}). Check the "
                f"network, and HTTPS_PROXY if you need a proxy. {GO_ON}."
            ) from None
        finally:
            self.ledger.append([time.time(), calls])
        if reply.ok:
            return text
        reason = self._without_key(_reason(text))[:_MAX_REASON]
        if reply.status_code in _REFUSED + _KEY_REFUSED:
            refusal = RefusedError if reply.status_code in _REFUSED else KeyRefusedError
            raise refusal(f"{self.name} refused the request: {reason}")
        raise OSError(f"{self.name} at {host} answers {reply.status_code}: {reason} {GO_ON} later.")

    def _wait_for(self, calls: float) -> None:
        now = time.time()
        longest = max((limit.seconds for limit in self.limits), default=0)
        self.ledger[:] = [entry for entry in self.ledger if 0 <= now - entry[0] < longest]
        for limit in self.limits:
            spent, free_at = calls, now
            for when, counted in reversed(self.ledger):
                spent += counted
                if spent > limit.calls:
                    free_at = when + limit.seconds
                    break
            if free_at > now and limit.seconds >= DAY:
                raise self._limit_reached(DAY, self.ledger[-1][0] + DAY)
            if free_at > now + 60:
                _log.info(
                    "Waiting for %s's limit, until %s UTC.", self.name, format_time(int(free_at))
                )
            time.sleep(max(free_at - time.time(), 0))

    def _limit_reached(self, span: float, free_at: float) -> LimitError:
        return LimitError(
            f"{self.name}'s {'daily' if span >= DAY else 'hourly'} limit is reached. {GO_ON} after "
            f"{format_time(int(free_at // 60 + 1) * 60)} UTC to go on."
        )

    def _without_key(self, text: str) -> str:
        for form in {self.key, urllib.parse.quote_plus(self.key)} - {""}:
            text = text.replace(form, "…")
        return text

    @contextlib.contextmanager
    def _key_hidden_from_logs(self) -> Iterator[None]:
        """urllib3 logs each address. Its word on retries would also come before ours."""

        def hide(record: logging.LogRecord) -> bool:
            record.msg, record.args = self._without_key(record.getMessage()), ()
            record.exc_info = None
            return record.levelno < logging.WARNING

        names = ("connectionpool", "connection", "poolmanager", "util.retry")
        loggers = [logging.getLogger(f"urllib3.{name}") for name in names]
        for logger in loggers:
            logger.addFilter(hide)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeFilter(hide)


def _body(reply: requests.Response) -> str:
    content = bytearray()
    try:
        with reply:
            for chunk in reply.iter_content(None):
                content += chunk
    except requests.RequestException:
        content += _CUT_SHORT.encode()
    return content.decode(errors="replace")


def _reason(text: str) -> str:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        text = str(json.loads(text)["reason"])
    return " ".join(text.split()).rstrip(".") + "."
