"""Ensembles of the authors' weights that other plugins declare."""

from sleepzoo.plugin import Ensemble, Result

METHOD = (
    "On a laboratory that no member was trained on, but the members' figures on this night were known when they were "
    "put together. One night is a small sample."
)
FALSE_REM = "On this night it staged one epoch at sleep onset as REM, which makes the REM latency far too short."

ENSEMBLE = Ensemble(
    name="ensemble",
    summary="RobustSleepNet (six cohorts) with SeqSleepNet (SHHS).",
    members=["robustsleepnet-no-dodh", "seqsleepnet-shhs"],
    results=[Result("UCDDB, one night", f"{METHOD} {FALSE_REM}", 822, 0.914, 0.873, 0.799)],
)
ENSEMBLE_GSSC = Ensemble(
    name="ensemble-gssc",
    summary="RobustSleepNet (six cohorts) with SeqSleepNet (SHHS) and GSSC (NSRR cohorts).",
    members=[*ENSEMBLE.members, "gssc-v1"],
    results=[Result("UCDDB, one night", METHOD, 822, 0.917, 0.879, 0.810)],
)
