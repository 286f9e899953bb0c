import pytest

from authz.loader.document import ConfigError
from authz.settings.origins import is_on_shared_host
from tests.support.core import config


@pytest.mark.parametrize(
    "host",
    [
        "*",
        "*.com",
        "*.co.uk",
        "*.vercel.app",
        "*.github.io",
        "*example.com",
        "app.*.com",
        "example.*",
        "*.*.com",
        "*.com.",
        "*.ck",
    ],
)
def test_a_pattern_that_anyone_could_match_is_refused(host):
    with pytest.raises(ConfigError, match="public suffix"):
        config(cors={"origins": [f"https://{host}"]})


@pytest.mark.parametrize(
    ("origin", "is_shared"),
    [
        ("https://*.example.co.uk", False),
        ("http://*.localhost:3000", False),
        ("https://pr-*.*.example.com", False),
        ("https://*-team.vercel.app", True),
    ],
)
def test_others_load(origin, is_shared):
    (loaded,) = config(cors={"origins": [origin]}).cors.origins
    assert is_on_shared_host(loaded) == is_shared
