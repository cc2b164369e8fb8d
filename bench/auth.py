"""Hits behind a sign-in, beside nginx with auth_request and proxy_cache."""

from argparse import Namespace

from bench.rig import Rig
from bench.throughput import Case, compare, measure

_NGINX = """
auth_request /check; auth_request_set $tenant $upstream_http_x_tenant; proxy_cache_key $tenant$uri;
location = /check { internal; proxy_pass http://origin; proxy_pass_request_body off; }
"""


async def auth(rig: Rig, options: Namespace) -> None:
    check = {"url": f"{rig.origin_url}/check", "key": ["X-Tenant"]}
    signed_in = {"sent": {"Cookie": f"session={'x' * 100}{{user}}"}}
    cases = {
        "Python lane, no auth": Case(rig.swrproxy(env={"SWRPROXY_LANE": "python"}), "small"),
        "auth, remembered": Case(rig.swrproxy(auth=check | {"ttl": "1h"}), "small", **signed_in),
        "auth, ttl = 0": Case(rig.swrproxy(auth=check), "small", **signed_in),
        "nginx, auth_request": Case(rig.nginx(_NGINX), "small", **signed_in),
    }
    await measure(rig, cases, options)
    compare(
        cases,
        ("auth, remembered", "Python lane, no auth", 0.5),
        ("auth, remembered", "nginx, auth_request", None),
        ("auth, ttl = 0", "nginx, auth_request", None),
    )
