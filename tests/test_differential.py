"""A quick slice of scripts/differential, under gunicorn."""

from differential.compare import Comparison
from lab.keystone import Keystone, Site


def test_no_spelling_leaks_and_ordinary_requests_are_untouched(tmp_path):
    with Keystone(Site.create(tmp_path / "site"), tmp_path / "server") as keystone:
        result = Comparison(keystone, tmp_path).run(1, 250, 60)
    assert result.leaks == []
    assert result.differences == []
    # The control: without the gateway the same requests do leak, and with it some pass.
    assert result.direct_leaks > 25
    assert result.statuses["200"] > 10
