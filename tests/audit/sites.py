"""Small sites from random ingredients. Each knows what its pages should say to whom."""

import itertools
import random
import re
from urllib.parse import parse_qsl

# A name says nothing of what it does here.
NAMES = ["banner", "theme", "currency", "ref", "session_hint", "token", "start", "view", "_ga"]
NAMES += ["visitor", "src", "mode", "cart"]
CHOICES = [("USD", "EUR"), ("light", "dark"), ("1", "2"), ("true", "false"), ("asc", "desc")]
CHOICES += [("20", "21"), ("en", "de"), ("plum", "fig")]
QUOTES = ["Haste makes waste", "Time flies", "Less is more", "Still waters run deep"]
LABELS = [None, None, "max-age=60", "public, max-age=60", "s-maxage=600", "no-store", "private"]
HEADERS = {
    "Accept": lambda value: "data" * value.startswith("application/json"),
    "Accept-Language": lambda value: {"de": "Hallo", "pl": "Witaj"}.get(value[:2], ""),
    "User-Agent": lambda value: "narrow" * ("Mobile" in value),
    "Origin": lambda value: value,
    "HX-Request": lambda value: value and "fragment",
}
PATHS = ["/", "/news", "/shop/list"]


class Site:
    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        names, self.count = chance.sample(NAMES, 6), itertools.count()
        self.cookies = {name: chance.choice(CHOICES) for name in names[: chance.randint(0, 3)]}
        self.parameters = {name: chance.choice(CHOICES) for name in names[3 : chance.randint(3, 5)]}
        # Where each thing matters. For the harmless ones, that is nowhere.
        self.matters = {
            name: chance.sample(PATHS, chance.choice([0, 0, 1, 3]))
            for name in (*self.cookies, *chance.sample(sorted(HEADERS), chance.randint(0, 2)))
        } | {name: PATHS[1:] * chance.randint(0, 1) for name in self.parameters}
        self.places = {name: chance.choice(PATHS[1:]) for name in self.parameters}
        self.labels = {path: chance.choice(LABELS) for path in PATHS}
        self.noise = chance.sample(["time", "nonce", "quote", "shuffle"], chance.randint(0, 3))
        self.setters = chance.choice([["/"], PATHS])
        self.session = chance.choice([None, names[5]])
        self.secret = f"{chance.getrandbits(64):016x}"
        self.credential = chance.choice(
            [{}, {"Authorization": f"Bearer {self.secret}"}, {"X-Who": self.secret}]
            + [{"Cookie": f"{names[5]}={self.secret}"}] * 3
        )
        self.greets = chance.sample(PATHS, chance.randint(1, 3))

    @property
    def harmless(self):
        return [name for name in (*self.cookies, *self.parameters) if not self.matters[name]]

    def meaning(self, target, headers):
        """A value that it does not know falls back to the default, as on real sites."""
        path, _, query = target.partition("?")
        sent = dict(re.findall(r"([^=; ]+)=([^;]*)", headers.get("Cookie", "")))
        words = [path]
        for given, known in ((sent, self.cookies), (dict(parse_qsl(query)), self.parameters)):
            for name, (default, other) in known.items():
                if path in self.matters[name]:
                    words.append(other if given.get(name) == other else default)
        words += [
            say(headers.get(name, ""))
            for name, say in HEADERS.items()
            if path in self.matters.get(name, ())
        ]
        if path in self.greets and any(self.secret in headers.get(n, "") for n in self.credential):
            words.append("Welcome back")
        return " ".join(words)

    def answer(self, exchange):
        path, chance = exchange.target.partition("?")[0], self.chance
        noise = {
            "time": f"Made at 12:{next(self.count) // 7}",
            "nonce": f'<script nonce="{chance.getrandbits(96):x}"></script>',
            "quote": chance.choice(QUOTES),
            "shuffle": " ".join(chance.sample(["red", "green", "blue"], 3)),
        }
        links = PATHS + [
            f"{self.places[name]}?{name}={value}"
            for name, values in self.parameters.items()
            for value in values[: 1 + (values[0] == "plum")]
        ]
        body = "".join(f'<a href="{link}">Link</a>' for link in links)
        body += f"<main>{self.meaning(exchange.target, exchange.headers)}</main>"
        body += "".join(f"<p>{noise[kind]}</p>" for kind in self.noise)
        made = {name: values[0] for name, values in self.cookies.items()}
        made |= {self.session: f"{chance.getrandbits(64):016x}"} if self.session else {}
        headers = [("Content-Type", "text/html")]
        headers += [("Cache-Control", self.labels[path])] * bool(self.labels[path])
        headers += [
            ("Set-Cookie", f"{name}={value}")
            for name, value in made.items()
            if path in self.setters and f"{name}=" not in exchange.headers.get("Cookie", "")
        ]
        exchange.reply(body, headers=headers)
