"""High-density nets, whose numbered labels look like other electrodes: E1 is no EOG there, and A1 no mastoid."""

from dataclasses import replace

from sleepzoo.domain.recording import Recording
from sleepzoo.io.channel_labels import sensor_of

# The sensors of EGI's HydroCel nets that stand for these sites, by the size of the net.
SITES = ("C3", "C4", "F3", "F4", "M1", "M2")
HYDROCEL = {
    32: (5, 6, 3, 4, 23, 24),
    64: (20, 50, 12, 60, 29, 47),
    128: (36, 104, 24, 124, 57, 100),
    256: (59, 183, 36, 224, 94, 190),
}
# An EOG may be numbered up to this. BioSemi's banks of electrodes, A to H, have this many each.
HIGHEST_EOG, BANK_SIZE = 4, 32


def with_net_electrodes(recording: Recording) -> Recording:
    """Mark a net's sensors as EEG, and name those that stand for the usual sites."""
    sensors = {signal: sensor for signal in recording.signals if (sensor := sensor_of(signal.label))}
    numbers = {number for letter, number in sensors.values() if letter == "e"}
    if ("a", BANK_SIZE) in sensors.values() or ("b", BANK_SIZE) in sensors.values():
        sites = dict.fromkeys(sensors.values(), "EEG")
    elif max(numbers, default=0) > HIGHEST_EOG:
        # The reference may be saved as one sensor more. A file may also hold only a few of the sensors.
        possible = [chosen for size, chosen in HYDROCEL.items() if max(numbers) <= size + 1]
        likeliest = max(possible, key=lambda chosen: len(numbers.intersection(chosen)), default=())
        known = dict(zip(likeliest, SITES, strict=False))
        sites = {("e", number): known.get(number, "EEG") for number in numbers}
    else:
        return recording
    signals = (
        replace(signal, derivation=sites[sensors[signal]]) if sensors.get(signal) in sites else signal
        for signal in recording.signals
    )
    return replace(recording, signals=tuple(signals))
