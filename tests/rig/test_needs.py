import pytest

from rig import needs

FAILED, SKIPPED = pytest.fail.Exception, pytest.skip.Exception


@pytest.mark.parametrize("find", [needs.shared_file, needs.program, needs.library])
@pytest.mark.parametrize(("ci", "outcome"), [("true", FAILED), ("", SKIPPED)])
def test_what_is_missing_fails_a_test_in_ci_and_skips_it_elsewhere(find, ci, outcome, monkeypatch):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((FAILED, SKIPPED), match="no-such-thing") as raised:  # or this would skip
        find("no-such-thing")
    assert raised.type is outcome
