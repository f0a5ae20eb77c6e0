"""Writing recordings in the formats that are not EDF."""

import numpy as np
import scipy.io


def write_brainvision(path, samples, markers, rate=100):
    """Write one channel in microvolts. A marker is the text after "Mk1="."""
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels=1\nSamplingInterval={1e6 / rate}\n"
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=C4-M1,,1,uV\n"
    )
    lines = "".join(f"Mk{at}={marker}\n" for at, marker in enumerate(markers, 1))
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n{lines}"
    )
    np.asarray(samples, "<f4").tofile(path.with_suffix(".eeg"))
    return path


def write_eeglab(path, samples, events=(), labels=("C4-M1",), nested=False, fdt=False, **fields):
    """Write [channels, samples] in microvolts at 100 Hz. An event is its type, its latency and its duration."""
    samples = np.atleast_2d(samples).astype("<f4")
    if fdt:
        samples.T.tofile(path.with_suffix(".fdt"))
    content = {
        "srate": 100.0,
        "nbchan": len(samples),
        "pnts": samples.shape[1],
        "trials": 1,
        "data": "renamed.fdt" if fdt else samples,
        "chanlocs": np.array([(label,) for label in labels], [("labels", object)]),
        "event": np.array(list(events), [("type", object), ("latency", object), ("duration", object)]),
    } | fields
    scipy.io.savemat(path, {"EEG": content} if nested else content, appendmat=False)
    return path


def write_matlab_73(path, variables):
    """Write numbers, texts and structs as MATLAB's option -v7.3 does. A struct of lists is an array of structs."""
    import h5py

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                write(node, field, inner)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[write(store, str(len(store)), each).ref] for each in value]
            return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(char)] for char in value], "u2")), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path
