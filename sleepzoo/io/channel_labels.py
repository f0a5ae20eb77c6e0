"""What a channel's label says: its kind, its electrode and its reference."""

import re
from dataclasses import dataclass
from functools import lru_cache

from sleepzoo.io.text import fold

KINDS = ("eeg", "eog", "emg")
SCALP = r"(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:10|[1-9]|z)"
SITE = rf"(?:{SCALP}|[am][12]|e[12]|loc|roc|chin[123zlrac]?)"
SYNONYMS = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# Other names of the mastoids and the ears, and of the Bitbrain headband's two electrodes.
MASTOID = r"(?:mas(?:t(?:oid[a-z]*)?)?|ear(?:lobe)?)"
LEFT, RIGHT = r"(?:l|lt|left|li|links|g|gauche)", r"(?:r|rt|right|re|rechts|d|droite?)"
# A name with its side before or after it. A lone M takes only English sides, since "rem" and "mg" are other things.
SIDED = r"{1}[ _.-]*{0}|{0}[ _.(-]*{1}"
ALIASES = {
    "m1": rf"{SIDED.format(MASTOID, LEFT)}|{SIDED.format('m', 'l(?:eft)?')}|mast(?:oid)?[ _-]*1|lpa",
    "m2": rf"{SIDED.format(MASTOID, RIGHT)}|{SIDED.format('m', 'r(?:ight)?')}|mast(?:oid)?[ _-]*2|rpa",
    "af7": r"hb_1",
    "af8": r"hb_2",
}
NOT_A_BRAIN_EYE_OR_CHIN = re.compile(
    r"(?<![a-z])(imp|ohm|ecg|ekg|sp[o0]2|sa[o0]2|oxi|ox(?![a-z])|pleth|puls|heart|resp|flow|snor|thor|abd|chest"
    r"|leg|tib|[lr]at(?![a-z])|plm|jambe|bein|arm|temp|status|trig|marker|event|qual|off(?![a-z])|et ?co2)"
    r"|(?<![a-z])(imu|acc|gyr|ppg)"
    r"|[lr](leg|arm)|\dimp"
    # What headbands derive from an electrode and name after it: band powers and the quality of its contact.
    r"|(?<![a-z])(delta|theta|alpha|sigma|beta|gamma|pow|power|hsi|[ce]q)(?![a-z])"
)
VOLTAGES = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}
OTHER_UNITS = re.compile(r"k?(ohms?|ω)|%|bpm|cmh2o|mmhg|deg.*|°.*|l/.*|g|db|lx|pa")


@dataclass(frozen=True)
class Label:
    """`kind` is eeg, eog, emg, reference (a lone mastoid) or other. Sites are in lower case, or "" if unnamed."""

    kind: str
    electrode: str = ""
    reference: str = ""

    @property
    def derivation(self) -> str:
        return "-".join(part for part in (self.electrode, self.reference) if part)


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label:
    """Read a label as any vendor spells it, such as "EEG C4-A1", "C3:M2", "LOC" or "Chin1"."""
    name = fold(text)
    if is_other_signal(text):
        return Label("other")
    stated = next((kind for kind in KINDS if kind in name), "")
    rest = re.sub(r"eeg|eog|emg|psg", " ", name)
    # "EMG LM" is leg movement.
    for site, alias in ALIASES.items() if stated != "emg" else ():
        rest = re.sub(rf"(?<![a-z])(?:{alias})(?![a-z0-9])", site, rest)
    sites = re.search(rf"(?<![a-z0-9])({SITE})(?:[\s\-:_/–]*({SITE}))?(?![0-9])(?![a-z]{{4}})", rest)
    if sites:
        electrode, reference = (SYNONYMS.get(site, site) for site in sites.groups(""))
        if electrode in ("m1", "m2"):
            # A mastoid against a scalp site is that site's lead, upside down.
            is_eeg = re.fullmatch(SCALP, reference)
            return Label((stated or "eeg") if is_eeg else "reference", electrode, reference)
        implied = {"e1": "eog", "e2": "eog"}.get(electrode, "emg" if "chin" in electrode else "eeg")
        return Label(implied if stated in ("", "eeg") else stated, electrode, reference)
    if stated == "eog" or re.search(r"eye|auge|oeil", name):
        side = re.search(r"(?<![a-z])(?:(l|left|links|g|gauche|1)|(r|right|rechts|d|droite?|2))(?![a-z0-9])", rest)
        return Label("eog", ("e1" if side[1] else "e2") if side else "")
    # Nox recorders call the chin leads 1, 2 and F.
    if re.search(r"chin|kinn|(?<![a-z])(sub)?ment|^[12]-[2f]$", rest):
        return Label("emg", "chin")
    return Label(stated or "other")


def is_other_signal(label: str) -> bool:
    """Whether a label names something that is not EEG, EOG or chin EMG, such as ECG or an impedance."""
    return bool(NOT_A_BRAIN_EYE_OR_CHIN.search(fold(label)))


def sensor_of(label: str) -> tuple[str, int] | None:
    """Split a net's label such as "E104" or "EEG A12" into its letter and number."""
    found = re.fullmatch(r"(?:eeg[ _-]?)?([a-h])(\d{1,3})(?:-(?:v?ref|cz))?", fold(label))
    return (found[1], int(found[2])) if found else None


def microvolts_per(unit: str) -> float | None:
    """Give the size of a unit of voltage, however it is spelt. Any other unit gives None."""
    name = fold(unit.replace("Âµ", "u").replace("Î¼", "u")).replace("μ", "u").strip("[]()")
    name = re.sub(r"volts?$", "v", name.replace(" ", "").replace("-", ""))
    name = re.sub(r"^mi[ck]ro", "u", name).replace("milli", "m").replace("nano", "n")
    return VOLTAGES.get(name)


def is_other_unit(unit: str) -> bool:
    """Whether a unit shows that a signal is no voltage, whatever its label says."""
    return bool(OTHER_UNITS.fullmatch(fold(unit)))


def is_same_derivation(first: str, second: str) -> bool:
    """Whether two labels name one derivation, on either side of the head."""

    def mirrored(label: str) -> list[str]:
        sites = parse_label(label).derivation.split("-")
        return sorted(re.sub(r"\d+", lambda digit: str((int(digit[0]) + 1) // 2), site) for site in sites)

    return mirrored(first) == mirrored(second)
