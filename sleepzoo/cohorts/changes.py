"""Saying why a run changes a night that is already in the folder."""

from collections.abc import Mapping
from typing import Any

# By the keys of a night's staging settings, and then by those of its row's inputs.
REASONS = {
    "version": "sleepzoo's version changed from {old} to {new}",
    "model": "the model changed from {old} to {new}",
    "digests": "the model's weights changed",
    "wanted": "other channels were named",
    "unit": "the unit changed",
    "stride": "the stride changed",
    "stage_all": "--stage-all changed",
    "lights": "the lights changed",
    "reference": "the reference changed",
    "parts": "the files that are joined changed",
    "recording": "the recording changed",
    "sidecars": "the recording's markers or channel table changed",
    "hypnogram": "the hypnogram was edited",
    "review": "the corrections changed",
    "scoring": "the scoring changed",
    "place": "the recording moved",
    "details": "the subject or the manifest's row changed",
}
# A change of the first brings a change of the second, which then needs no mention.
IMPLIED = {"model": "digests", "parts": "recording", "lights": "details", "scoring": "details", "version": "details"}


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Describe how two sets of settings differ; "" if they do not. A setting that an older version lacked is off."""
    changed = [key for key in new if (old.get(key) or None) != (new[key] or None)]
    implied = {IMPLIED.get(key) for key in changed}
    return ", and ".join(REASONS[key].format(old=old.get(key), new=new[key]) for key in changed if key not in implied)
