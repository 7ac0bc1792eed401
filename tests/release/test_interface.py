"""A program that was written against any release still works."""

import pytest

from rig import release_source
from rig.manual import PAGES
from rig.release import RELEASES, promises


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_nothing_that_a_release_offered_is_removed_or_changed(release, voltroom):
    promised = (release / "interface.txt").read_text("utf-8").splitlines()
    assert len(promised) > 1000
    broken = sorted(set(promised) - promises(voltroom, release))
    assert not broken, "\n".join([f"Users of {release.name} rely on:", *broken])


def test_every_kind_of_event_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    kinds = {line for line in release_source.events() if line.isidentifier()}
    assert {"run_ended", "overvoltage", "device_refused", "influx_refused"} < kinds
    assert sorted(kind for kind in kinds if f"`{kind}`" not in manual) == []
