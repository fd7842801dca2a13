"""The manual holds together."""

import re

from support.checks import ROOT


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {
        re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
        for heading in headings
    }


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    readme, pages = ROOT / "README.md", list((ROOT / "docs").glob("*.md"))
    for page in [readme, *pages]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)
    assert pages and all(
        f"(docs/{page.name}) |" in readme.read_text() for page in pages
    )


def code_of(file):
    """The file without its tests and comments, and with each string on one line."""
    text = file.read_text().split("#[cfg(test)]\nmod tests {")[0]
    return re.sub(r"(?m)\\\n\s*|^\s*//.*", "", text)


def test_troubleshooting_quotes_the_gateways_own_words():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    files = (ROOT / "src").rglob("*.rs")
    source = "".join(code_of(file) for file in files if file.name != "tests.rs")
    messages = re.findall(r'\d{3} "([^"…]+)', page)
    values = re.findall(r'`"(?:reason|error)":("\w+")`', page)
    assert len(messages) > 10 and len(values) > 10
    assert [text for text in messages + values if text not in source] == []
