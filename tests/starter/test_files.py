from pathlib import Path

from tests.support.commands import CASES, CONFIG, NO_SECRETS


def test_init_writes_a_working_policy_with_its_secrets_apart(run):
    assert "is valid: 1 issuer, 1 shape" in run("check")
    assert "3 passed, 0 failed" in run("test", "--strict", str(CASES), **NO_SECRETS)
    assert run.env["AUTH_SECRET"] not in CONFIG.read_text()
    assert Path("electric-authz.env").stat().st_mode & 0o077 == 0
    assert "exists already" in run("init", status=2)
    other = run("init", "-c", "other/policy.yaml", "--json")
    assert run.env["AUTH_SECRET"] not in Path(other["secrets"]).read_text()
