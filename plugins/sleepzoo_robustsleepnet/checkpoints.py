"""The authors' eight checkpoints. Each was trained on all of their cohorts but one."""

from sleepzoo.plugin import Converted, Download

REPOSITORY = "https://raw.githubusercontent.com/Dreem-Organization/RobustSleepNet"
COMMIT = "c8ff3f6f857299eb2bf2e9400483084d5ecd4106"
COHORTS = ("MASS", "DOD-H", "DOD-O", "MESA", "MrOS", "SHHS", "Sleep-EDF", "CAP")


def _without(cohort: str, run: str, sha256: str, figures: str) -> Converted:
    return Converted(
        tag="no-" + cohort.lower().replace("-", ""),
        files=[Download("best_model.gz", f"{REPOSITORY}/{COMMIT}/pretrained_model/{run}/best_model.gz", sha256)],
        convert="sleepzoo_robustsleepnet.importer:read_checkpoint",
        licence="MIT",
        attribution="RobustSleepNet weights by Guillot and Thorey, copyright 2021 Dreem, under the MIT licence.",
        training_data=f"The cohorts {', '.join(each for each in COHORTS if each != cohort)}.",
        figures=[f"{cohort}, which was left out of training: {figures}"],
    )


CHECKPOINTS = (
    _without(
        "DOD-H",
        "fdbd193a-0408-4fc8-9a6a-a18351459512",
        "07ed101eb18e0bff0d72f5f547e261edc5cc4bf7c7de41fe1d5d7f9d96c4a9f7",
        "accuracy 0.887, κ 0.832, macro-F1 0.825",
    ),
    _without(
        "DOD-O",
        "a2eb4aed-90de-4968-8535-a424588c0dfa",
        "e79d91595e25feece64348a1e3ca537529e0a3a28a5eaecfacfdb5ed68a13eb0",
        "accuracy 0.846, κ 0.773, macro-F1 0.778",
    ),
    _without(
        "SHHS",
        "8f1969fa-0f79-426e-aaa5-7ab3a076a215",
        "5326139c6d03a5c3e1bfc6f508975ae1904e9456df8a808fcd23611c9a786586",
        "accuracy 0.849, κ 0.783, macro-F1 0.736",
    ),
    _without(
        "MrOS",
        "be685bd5-eaab-4c22-b2e6-c487ecc8773c",
        "ba5c89d648257526f6f80cdc0f7bee00964bb02c9e3a0355f2ebefac683620e1",
        "accuracy 0.854, κ 0.756, macro-F1 0.693",
    ),
    _without(
        "MESA",
        "e5844e92-6b9b-4033-8362-2f139c7bab0e",
        "97d86e0c2c1dd6628205a5ea5727800124b9bb60d3978acf8e87d702f491c3b1",
        "accuracy 0.838, κ 0.758, macro-F1 0.721",
    ),
    _without(
        "Sleep-EDF",
        "0dfcee73-055a-4c4d-929c-8fdf630e14f1",
        "f25df5e1efc3c43ef1d487f03b3430ef691070bb58fca78b560150e23f63fe0a",
        "accuracy 0.830, κ 0.755, macro-F1 0.744",
    ),
    _without(
        "MASS",
        "415fe39c-0729-41b6-bf8a-a04570042f5c",
        "e92df6faeb56fe36367918a1330a2edb648aa0ad8cbac7d67a59b02f941d4189",
        "accuracy 0.823, κ 0.748, macro-F1 0.759",
    ),
    _without(
        "CAP",
        "40c76916-23f2-4697-91f9-0ef91440f57d",
        "6cb557989921424bb8aa09f5695cc45e5ca1c74fd630942ebd18a9b4870cb64c",
        "accuracy 0.704, κ 0.586, macro-F1 0.610",
    ),
)
