"""A browser without a screen: it keeps cookies, follows redirects and submits forms."""

from html.parser import HTMLParser

import requests
from requests.adapters import HTTPAdapter


class FromAddress(HTTPAdapter):
    def __init__(self, source):
        self.source = source
        super().__init__()

    def init_poolmanager(self, *arguments, **options):
        super().init_poolmanager(*arguments, **options, source_address=(self.source, 0))


class Inputs(HTMLParser):
    def __init__(self):
        super().__init__()
        self.values = {}

    def handle_starttag(self, tag, attributes):
        field = dict(attributes)
        if tag == "input" and "name" in field and field.get("type") != "checkbox":
            self.values[field["name"]] = field.get("value") or ""


def inputs(page):
    parser = Inputs()
    parser.feed(page.text)
    return parser.values


class Browser(requests.Session):
    def __init__(self, source, headers=()):
        super().__init__()
        self.trust_env = False
        self.headers.update(headers)
        self.mount("http://", FromAddress(source))

    def submit(self, url, **fields):
        """Opens the page, fills in these fields, and posts its form to the same page."""
        page = self.get(url, timeout=120)
        page.raise_for_status()
        reply = self.post(page.url, inputs(page) | fields, timeout=120)
        reply.raise_for_status()
        return reply
