"""A quick slice of scripts/differential, under gunicorn."""

from differential.compare import CACHING, Comparison
from differential.deletions import Deletions
from differential.writes import Writes
from lab.keystone import Keystone


def test_no_spelling_leaks_and_ordinary_requests_are_untouched(blank_site, tmp_path):
    with Keystone(
        blank_site.copy_to(tmp_path / "site"), tmp_path / "server", settings=CACHING
    ) as keystone:
        result = Comparison(keystone, tmp_path).run(1, 600, 80, 200, 60)
    assert result.leaks == []
    assert result.differences == []
    # The control: without the gateway the same requests do leak, and with it some pass.
    assert len(result.direct_leaks) == 3 and min(result.direct_leaks.values()) > 8
    assert set(result.direct_takeovers) == set(Writes.KINDS)
    assert set(result.deletions) == set(Deletions.KINDS)
    assert len(result.routes) == 3
    assert result.statuses["200"] > 10
    assert result.callers["a user"] > 40 and result.callers["nobody"] > 4
    assert sum(result.changes.values()) > 10
    assert result.exempt_reads > 0 and result.lost_query_leaks > 20
