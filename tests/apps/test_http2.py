import websockets

from tests.harness import servers

ECHO = """url => new Promise((resolve, reject) => {
  const socket = new WebSocket(url);
  socket.onopen = () => socket.send("hello");
  socket.onmessage = event => resolve(event.data);
  socket.onerror = reject;
})"""
PROTOCOLS = "['navigation', 'resource'].flatMap(t => performance.getEntriesByType(t))"


async def test_wordpress_over_http2_with_a_websocket_beside_it(wordpress, serve, page, tmp_path):
    async def shout(socket):
        await socket.send((await socket.recv()).upper())

    pem, site = servers.certificate(tmp_path), f"127.0.0.1:{wordpress.port}"
    async with websockets.serve(shout, "127.0.0.1", 0) as echo:
        await serve(
            wordpress,
            text=f'server = {{ http2 = true, tls_cert = "{pem}", tls_key = "{pem}" }}\n'
            f'[[route]]\norigin = "{wordpress.origin}"\npreset = "wordpress"\n'
            f'[[route]]\npath = "/ws"\norigin = "http://127.0.0.1:{echo.sockets[0].getsockname()[1]}"',
        )
        for outcome in ("stored", "; hit"):
            tab = await page.context.browser.new_page(ignore_https_errors=True)
            answer = await tab.goto(f"https://{site}/post-1/", wait_until="networkidle")
            assert outcome in answer.headers["cache-status"]
            assert "Text of Post 1" in await tab.inner_text("body")
            loaded = await tab.evaluate(PROTOCOLS + ".map(entry => entry.nextHopProtocol)")
            assert len(loaded) > 2 and set(loaded) == {"h2"}
        assert await tab.evaluate(ECHO, f"wss://{site}/ws") == "HELLO"
