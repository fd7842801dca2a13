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
