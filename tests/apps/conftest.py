import subprocess
from functools import cache

import pytest
from playwright.async_api import async_playwright, expect

from tests.apps import applications
from tests.harness.nodes import COMMAND, Process
from tests.harness.servers import need

ANALYTICS = {"_ga": "GA1.1.1.1", "_ga_X1Y2": "GS1.1.1", "_fbp": "fb.1.1.1", "_pk_id.1.1fff": "a"}


@pytest.fixture(scope="session")
def running():
    started = {}
    yield started
    for application in started.values():
        application.stop()


@pytest.fixture
def is_audited(request):
    return getattr(request, "param", None) == "audited"


def _application(kind):
    @pytest.fixture
    def fixture(running, is_audited, tmp_path_factory):
        """Tests leave posts and comments behind, so their second run has its own installation."""
        if (kind, is_audited) not in running:
            running[kind, is_audited] = kind()
            running[kind, is_audited].start(tmp_path_factory.mktemp("app"))
        return running[kind, is_audited]

    return fixture


wordpress = _application(applications.WordPress)
mediawiki = _application(applications.MediaWiki)
wagtail = _application(applications.Wagtail)
datasette = _application(applications.Datasette)
nextjs = _application(applications.NextJs)
express = _application(applications.Express)
php = _application(applications.Php)


# The test runs with its own settings, and again with those that `swrproxy audit` prints.
also_as_audited = pytest.mark.parametrize("is_audited", ["own", "audited"], indirect=True)


@cache
def audited(application):
    command = (*COMMAND, "audit", application.origin, "--toml", *application.audit_flags)
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.fixture
def serve(nodes, is_audited):
    """Puts `swrproxy serve --origin URL`, with these flags or this file, before an application."""

    def serve(application, *flags, text=None):
        if is_audited:
            text, flags = audited(application), flags[2:]  # all but the preset
        places = ("--listen", str(application.port), "--admin-listen", "127.0.0.1:0")
        origin = () if text else ("--origin", application.origin)
        return nodes(Process).start(text, "serve", *origin, *places, *flags)

    return serve


class Visitor:
    """A browser with its own cookies. It has no cache, so every request reaches the proxy."""

    def __init__(self, page, site):
        self.page, self.site, self.answers = page, site, []
        page.on("response", lambda response: self.answers.append(response))

    async def open(self, target):
        return await self.page.goto(self.site + target)

    async def source(self, target):
        return await (await self.open(target)).text()

    async def sign_in(self):
        await self.open("/login")
        await self.page.fill("[name=password]", "sesame")
        await self.page.keyboard.press("Enter")

    async def hit_ratio(self, targets, only=""):
        """With `only`, of the answers that have it in their URL."""
        self.answers.clear()
        for target in targets:
            assert (await self.open(target)).status == 200
            await self.page.wait_for_load_state("networkidle")
        said = [
            answer.headers["cache-status"]
            for answer in self.answers
            if answer.status == 200 and only in answer.url
        ]
        assert len(said) > len(targets) - bool(only), "no assets were asked for"
        return sum("; hit" in each for each in said) / len(said)


@pytest.fixture
async def visitors():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=need("chromium"), args=["--no-proxy-server"]
        )
        expect.set_options(timeout=30_000)

        async def visitor(application, cookies=None):
            context, site = await browser.new_context(), application.site
            # Routing also turns the browser's cache off.
            await context.route(
                "**/*", lambda r: r.continue_() if r.request.url.startswith(site) else r.abort()
            )
            await context.add_cookies(
                [{"name": n, "value": v, "url": site} for n, v in (cookies or {}).items()]
            )
            return Visitor(await context.new_page(), site)

        yield visitor
        await browser.close()
