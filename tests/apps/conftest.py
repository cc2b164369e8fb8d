import pytest
from playwright.async_api import async_playwright, expect

from tests.apps import applications
from tests.harness.nodes import Process
from tests.harness.servers import need

ANALYTICS = {"_ga": "GA1.1.1.1", "_ga_X1Y2": "GS1.1.1", "_fbp": "fb.1.1.1", "_pk_id.1.1fff": "a"}


def _application(kind):
    @pytest.fixture(scope="session")
    def fixture(tmp_path_factory):
        application = kind()
        try:
            application.start(tmp_path_factory.mktemp("app"))
            yield application
        finally:
            application.stop()

    return fixture


wordpress = _application(applications.WordPress)
wagtail = _application(applications.Wagtail)
datasette = _application(applications.Datasette)
nextjs = _application(applications.NextJs)
express = _application(applications.Express)
php = _application(applications.Php)


@pytest.fixture
def serve(nodes):
    """Puts `swrproxy serve --origin URL`, with these flags or this file, before an application."""

    def serve(application, *flags, text=None):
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
