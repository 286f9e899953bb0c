from harness import break_checks


def test_each_listed_check_is_still_in_its_file():
    broken = list(break_checks._breaks())
    assert all(one.source != (break_checks._ROOT / one.file).read_text() for one in broken)
    assert len(broken) > len(break_checks.SILENT_CHECKS)
