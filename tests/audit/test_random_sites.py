"""Behind the configuration that `audit` prints, a real proxy gives nobody a wrong page."""

import json
import random
import re

import pytest

from swrproxy.audit.run import Audit, Plan
from swrproxy.config import addresses
from tests.audit.sites import HEADERS, Site
from tests.harness.nodes import Proxy


async def audited(origin, credential=None, **plan):
    headers = {name.lower().encode(): value.encode() for name, value in (credential or {}).items()}
    audit = Audit(Plan([addresses.url(origin.url)], headers, rate=1e9, **plan))
    await audit.ask()
    return audit.report()


@pytest.mark.timeout(600)
@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.long)])
async def test_no_wrong_page_and_most_harmless_things_are_found(nodes, origin, clock, count):
    harmless = found = hits = with_mistakes = 0
    for seed in range(count):
        site = Site(seed)
        origin.script(site.answer)
        origin.requests.clear()
        report = await audited(origin, site.credential)
        assert site.secret not in json.dumps(report)
        names = ("Cookie", *HEADERS, "X-Requested-With", *site.credential)
        probes = {
            (each.target, tuple({n: each.headers[n] for n in names if n in each.headers}.items()))
            for each in origin.requests
        }
        text = "server.listen = 0\nadmin.listen = 0\n" + report["toml"]
        proxy = await nodes(Proxy).start(text, clock)
        wire = await proxy.connect()
        for target, headers in random.Random(seed).sample(sorted(probes), len(probes)) * 2:
            answer = await wire.ask(target, headers=list(headers))
            said = re.search("<main>(.*)</main>", answer.text)[1]
            assert said == site.meaning(target, dict(headers)), (seed, headers, report["toml"])
            hits += answer.cache.startswith("hit")
        await proxy.stop()
        titles = " ".join(each["title"] for each in report["findings"] if each["kind"] == "costs")
        harmless += len(site.harmless)
        found += sum(f" {name} costs" in titles for name in site.harmless)
        with_mistakes += report["serves_wrong_pages"]
    print(f"{found} of {harmless} found harmless; {hits} hits; {with_mistakes} needed settings")
    assert found >= 0.9 * harmless and hits > 5 * count and with_mistakes > count / 20
