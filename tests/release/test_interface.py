"""A program that was written against any release still works."""

import pytest

from rig.release import RELEASES, promises


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_nothing_that_a_release_offered_is_removed_or_changed(release, voltroom):
    promised = (release / "interface.txt").read_text("utf-8").splitlines()
    assert len(promised) > 1000
    broken = sorted(set(promised) - promises(voltroom, release))
    assert not broken, "\n".join([f"Users of {release.name} rely on:", *broken])
