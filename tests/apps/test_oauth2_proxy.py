"""The recipe for reports behind a sign-in, with oauth2-proxy as the check."""

import base64
import hashlib

import pytest

from tests.harness import servers
from tests.harness.nodes import Proxy
from tests.harness.recipes import recipe


@pytest.fixture
def oauth2_proxy(tmp_path):
    """Its users come from a password file, so the provider is never asked."""
    digest = base64.b64encode(hashlib.sha1(b"password").digest()).decode()
    (users := tmp_path / "users").write_text(f"ann:{{SHA}}{digest}\namy:{{SHA}}{digest}\n")
    port = servers.free_port()
    url = f"http://127.0.0.1:{port}"
    options = (
        f"--http-address=127.0.0.1:{port} --htpasswd-file={users} --htpasswd-user-group=sales "
        f"--provider=oidc --skip-oidc-discovery --oidc-issuer-url={url} --login-url={url}/in "
        f"--redeem-url={url}/token --oidc-jwks-url={url}/keys --client-id=a --client-secret=b "
        f"--cookie-secret={'x' * 32} --cookie-secure=false --email-domain=* "
        "--reverse-proxy --set-xauthrequest --upstream=static://202"
    )
    server = servers.Server((servers.need("oauth2-proxy"), *options.split()), port, url)
    yield server
    server.stop()


async def test_group_shares_a_report_and_nobody_else_gets_it(nodes, origin, clock, oauth2_proxy):
    changes = {"http://127.0.0.1:9000": origin.url, "http://127.0.0.1:4180": oauth2_proxy.url}
    proxy = await nodes(Proxy).start(recipe("Reports behind oauth2-proxy", changes), clock)
    origin.script(lambda e: e.reply(e.headers["X-Auth-Request-Groups"], cache_control="private"))

    async def sign_in(name):
        answer = await proxy.get(
            "/oauth2/sign_in",
            "POST",
            body=f"username={name}&password=password&rd=/report".encode(),
            content_type="application/x-www-form-urlencoded",
        )
        assert (answer.status, answer.headers["Location"]) == (302, "/report")
        return answer.headers.getall("Set-Cookie")[-1].partition(";")[0]

    ann, amy = await sign_in("ann"), await sign_in("amy")
    assert (await proxy.fill("/report", cookie=ann)).text == "sales"
    shared = await proxy.get("/report", cookie=amy, x_auth_request_groups="board")
    assert (shared.text, shared.cache) == ("sales", "hit; ttl=300")
    for asked in ({}, {"x_auth_request_groups": "sales"}, {"cookie": ann[:-8] + "AAAAAAA="}):
        refused = await proxy.get("/report", **asked)
        assert (refused.status, "Sign in" in refused.text) == (403, True)
    assert origin.count == 1
    assert "Cookie" not in origin.last.headers
