"""Access control: who may read the page, and who may give orders through it."""

import hmac
import ipaddress
import time
from collections import Counter
from contextlib import suppress
from typing import Literal
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller.errors import InputError
from controller.site.settings.root import WebSettings

WRONG_TOKENS_PER_MINUTE = 10  # from one address
_HEADERS = (
    (b"content-security-policy", b"default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-cache"),
)


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class SecurityMiddleware:
    """Adds security headers to each reply. On loopback it also refuses other host names, against DNS rebinding."""

    def __init__(self, app: ASGIApp, loopback_only: bool) -> None:
        self._app, self._loopback_only = app, loopback_only

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        app = self._app
        if self._loopback_only and scope["type"] == "http" and not _names_loopback(Headers(scope=scope)):
            app = PlainTextResponse("Open this page as localhost. A proxy has to send 'Host: localhost'.\n", 421)
        await app(scope, receive, send_guarded)


def _names_loopback(headers: Headers) -> bool:
    with suppress(ValueError):
        return is_loopback(urlsplit(f"//{headers.get('host', 'localhost')}").hostname or "")
    return False


class TokenAuth:
    """Checks the token on requests that give orders."""

    def __init__(self, open_orders: bool) -> None:
        self._open = open_orders
        self._wrong: Counter[str] = Counter()
        self._minute_began = time.monotonic()

    def orders(self, settings: WebSettings) -> Literal["token", "open", "off"]:
        return "token" if settings.token_env or settings.token_file else "open" if self._open else "off"

    def admit(self, request: Request, settings: WebSettings) -> None:
        """Raises `HTTPException` unless the request may give an order."""
        orders, headers = self.orders(settings), request.headers
        if orders == "off":
            raise HTTPException(403, "This page is read-only. Set web.token_env or web.token_file in the site file.")
        if headers.get("sec-fetch-site", "same-origin") != "same-origin":
            raise HTTPException(403, "Orders are not taken from other web sites.")
        # A browser sends this type to another site only with that site's consent, which is never given.
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise HTTPException(415, "Send the order with 'Content-Type: application/json'.")
        if orders == "token":
            self._check_token(request, settings)

    def _check_token(self, request: Request, settings: WebSettings) -> None:
        if time.monotonic() - self._minute_began > 60:
            self._wrong, self._minute_began = Counter(), time.monotonic()
        sender = request.client.host if request.client else ""
        if self._wrong[sender] >= WRONG_TOKENS_PER_MINUTE:
            raise HTTPException(429, "Too many wrong tokens. Wait a minute.", {"Retry-After": "60"})
        try:
            token = settings.token()
        except InputError:
            raise HTTPException(500, "The daemon cannot read its operator token. Correct web.token_file.") from None
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        matches = token and hmac.compare_digest(given.strip().encode("latin-1"), token.encode())
        if scheme.lower() != "bearer" or not matches:
            self._wrong[sender] += 1
            raise HTTPException(401, "The operator token is wrong or missing.", {"WWW-Authenticate": "Bearer"})
