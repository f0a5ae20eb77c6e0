"""The weights that are used, or recommended, when the user names none."""

DEFAULT_MODEL = "spectraltcn-starter-awake"
STRONGER_MODEL = "robustsleepnet"
STRONGER_ENSEMBLE = "ensemble"
