"""The admin routes. JSON in and out; an error is `{"error": words}`."""

import asyncio
import base64
import hashlib
import re
import socket
from collections.abc import Awaitable
from importlib.resources import files
from typing import Any

from aiohttp import web

from swrproxy import __version__, limits
from swrproxy.admin import access, messages, reports
from swrproxy.admin.explain import Explainer
from swrproxy.admin.insights import Insights
from swrproxy.admin.member import Member, Team
from swrproxy.admin.purger import Purger
from swrproxy.admin.selectors import held_copies, purges_for
from swrproxy.admin.server import Handler, Server
from swrproxy.config import addresses
from swrproxy.entries.switches import MODES, Switches
from swrproxy.flights.flight import Cause
from swrproxy.policy.purging.index import By
from swrproxy.policy.reasons import Reason, RefusedError
from swrproxy.policy.requests.routing import Router
from swrproxy.policy.syntax.fields import combine, typed
from swrproxy.refresh.queue import Queue
from swrproxy.refresh.sitemaps import Sitemaps
from swrproxy.refresh.warming import Warmer
from swrproxy.stores.contract import StoreError
from swrproxy.tasks import Clock
from swrproxy.telemetry import metrics

_WARMED_AT_ONCE = 64


class Admin:
    def __init__(
        self,
        router: Router,
        explainer: Explainer,
        warmer: Warmer,
        sitemaps: Sitemaps,
        queue: Queue | None,
        switches: Switches,
        member: Member,
        team: Team,
        purger: Purger,
        clock: Clock,
    ) -> None:
        self.token: str | None = None
        self.public_url = ""  # completes a URL that is only a path
        self._router, self._explainer, self._purger = router, explainer, purger
        self._warmer, self._sitemaps, self._queue = warmer, sitemaps, queue
        self._switches, self._member, self._team = switches, member, team
        self._clock = clock
        self._on_loopback = False
        self._server: Server | None = None
        self._page = files(__package__).joinpath("dashboard.html").read_text("utf-8")

    async def start(self, bound: socket.socket) -> None:
        self._on_loopback = addresses.Address(*bound.getsockname()[:2]).is_loopback
        app = web.Application(middlewares=[self._guard], client_max_size=limits.ADMIN_BODY)
        app.add_routes(
            [
                web.get("/", self._dashboard),
                web.get("/healthz", self._healthz),
                web.get("/readyz", self._readyz),
                web.get("/metrics", self._metrics),
                web.get("/stats", self._stats),
                web.get("/explain", self._explain),
                web.post("/explain", self._explain),
                web.get("/sitemap", self._sitemap),
                web.post("/purge", self._purge),
                web.post("/refresh", self._refresh),
                web.post("/warm", self._warm),
                web.post("/mode", self._mode),
            ]
        )
        app.add_routes(Insights(self._team, self._router, self._clock).routes())
        self._server = Server(app)
        await self._server.start(bound)

    async def close(self) -> None:
        if self._server:
            await self._server.close()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            access.check(request, self.token, self._on_loopback)
            response = await handler(request)
        except RefusedError as refusal:
            response = messages.error(refusal.status, str(refusal))
            if refusal.status == 401:
                # The page holds no data. It asks for the token, which a link cannot carry.
                response = await self._dashboard(request) if request.path == "/" else response
                response.set_status(401)
                response.headers["WWW-Authenticate"] = 'Bearer realm="swrproxy"'
        except ValueError as error:
            response = messages.error(400, str(error))
        except web.HTTPException as error:
            response = messages.error(error.status, error.text or error.reason)
        response.headers.update({"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"})
        return response

    async def _dashboard(self, _: web.Request) -> web.Response:
        script = self._page.partition("<script>")[2].partition("</script>")[0]
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = (
            f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
            "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'"
        )
        return web.Response(
            text=self._page, content_type="text/html", headers={"Content-Security-Policy": policy}
        )

    async def _healthz(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "alive"})

    async def _readyz(self, _: web.Request) -> web.Response:
        facts = await self._member.health()
        return web.json_response(facts, status=200 if facts["status"] == "ready" else 503)

    async def _gather(self) -> tuple[metrics.Totals, list[Any]]:
        """The workers' numbers summed, and their whole reports."""
        answers = [answer for answer in await self._team.ask_all("report") if answer]
        totals = metrics.merge(sample for answer in answers for sample in answer["samples"])
        return totals, answers

    async def _metrics(self, _: web.Request) -> web.Response:
        text = reports.prometheus_text((await self._gather())[0])
        return web.Response(
            body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    async def _stats(self, _: web.Request) -> web.Response:
        (totals, answers), queue = await self._gather(), self._queue
        return web.json_response(
            {
                "version": __version__,
                "mode": self._switches.setting.mode,
                "paused": self._switches.setting.paused,
                **reports.stats(totals, self._router.routes),
                "lane": next((answer["lane"] for answer in answers if "lane" in answer), None),
                "flights": [flight for answer in answers for flight in answer["flights"]],
                "queue": {"depth": queue.depth, "workers": queue.workers}
                if queue and totals["queue_workers"]
                else None,
            }
        )

    async def _explain(self, request: web.Request) -> web.Response:
        """A POST's body is the body of the request that is to be explained."""
        body = await messages.read_body(request)
        method = request.query.get("method", request.method if body else "GET").upper()
        if not re.fullmatch("[A-Z]{1,32}", method):
            raise ValueError("Give the method as a word, like POST.")
        fields = [(b"Content-Length", b"%d" % len(body))] if body else []
        fields += [typed(line.encode()) for line in request.query.getall("header", [])]
        url, headers = self._url(request.query.get("url")), combine(fields)
        if host := headers.get(b"host"):
            url = addresses.url(f"{url.scheme}://{host.decode()}{url.target}")
        try:
            asked = self._router.request_for(url, headers, method.encode(), may_fetch=False)
        except RefusedError as refusal:
            said = {"reason": refusal.reason, "why": str(refusal), "advice": refusal.reason.advice}
            return web.json_response({"url": str(url), "state": "refused", **said})
        return web.json_response(await self._explainer.explain(asked, body))

    async def _purge(self, request: web.Request) -> web.Response:
        asked = await messages.read_object(request, *By, "soft", "look")
        purges = purges_for(asked, self._router, self._clock())
        by = purges[0].by
        facts = {"purged": {by: asked[by]}, "soft": purges[0].soft}
        if not isinstance(looks := asked.get("look", False), bool) or (looks and by is not By.URL):
            raise ValueError("look must be true or false, and goes with url.")
        if looks:
            facts |= await held_copies(asked[by], self._team, self._router)
        status = messages.spread("purge", facts, *await self._purger.purge(purges, str(asked[by])))
        return web.json_response(facts, status=status)

    async def _mode(self, request: web.Request) -> web.Response:
        asked = await messages.read_object(request, "mode", "paused")
        mode, paused = asked.get("mode"), asked.get("paused")
        if not asked or mode not in (None, *MODES) or not isinstance(paused, bool | None):
            raise ValueError(
                f"Give mode (one of {', '.join(MODES)}), paused (true or false), or both."
            )
        await _trouble(self._switches.sync())
        setting = self._switches.changed(mode, paused)
        self._switches.adopt(setting)
        answers = await self._team.ask_all("switch", setting.mode, setting.paused, setting.version)
        trouble = await _trouble(self._switches.sync())
        facts = {"mode": setting.mode, "paused": setting.paused}
        status = messages.spread("change", facts, trouble, all(answers))
        return web.json_response(facts, status=status)

    async def _refresh(self, request: web.Request) -> web.Response:
        url = self._url((await messages.read_object(request, "url")).get("url"))
        outcome = await self._fill(self._allowed(url), Cause.MANUAL)
        return web.json_response(outcome, status=502 if "error" in outcome else 200)

    async def _warm(self, request: web.Request) -> web.Response:
        asked = await messages.read_object(request, "urls", "wait")
        urls, waits = asked.get("urls"), asked.get("wait", False)
        if not isinstance(urls, list) or not isinstance(waits, bool):
            raise ValueError("Give urls as a list, and wait as true or false.")
        if waits and len(urls) > _WARMED_AT_ONCE:
            raise ValueError(f"With wait, give at most {_WARMED_AT_ONCE} URLs at a time.")

        async def warm(text: object) -> dict[str, Any]:
            try:
                url = self._allowed(self._url(text))
                if waits:
                    return await self._fill(url, Cause.WARM)
                await asyncio.sleep(0)
                if self._warmer.add(url):
                    return {"url": str(url), "reason": Reason.ACCEPTED}
                raise RefusedError(503, reason=Reason.OVERLOADED)
            except (ValueError, RefusedError) as error:
                return {"url": text, "error": str(error)}

        if waits:
            return web.json_response({"results": await asyncio.gather(*map(warm, urls))})
        return web.json_response({"results": [await warm(url) for url in urls]}, status=202)

    async def _fill(self, url: addresses.Url, cause: Cause) -> dict[str, Any]:
        return messages.outcome(url, await self._warmer.fill(url, cause))

    async def _sitemap(self, request: web.Request) -> web.Response:
        url = self._allowed(self._url(request.query.get("url")))
        try:
            pages = await self._sitemaps.pages(url)
        except ValueError as error:
            return messages.error(502, str(error))
        return web.json_response({"urls": pages})

    def _url(self, text: object) -> addresses.Url:
        if not isinstance(text, str) or not text.strip():
            raise ValueError("Give a url: a whole one, or a path.")
        if len(text) > limits.REQUEST_LINE:
            raise ValueError(f"A url is at most {limits.REQUEST_LINE} characters long.")
        return addresses.url(self.public_url + text if text.startswith("/") else text)

    def _allowed(self, url: addresses.Url) -> addresses.Url:
        if self._switches.is_offline:
            raise RefusedError(409, "The proxy is offline, so it asks no origin.")
        return url


async def _trouble(work: Awaitable[None]) -> str | None:
    try:
        await work
    except StoreError as error:
        return str(error)
    return None
