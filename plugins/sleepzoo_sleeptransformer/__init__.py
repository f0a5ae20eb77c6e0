"""SleepTransformer: self-attention within each epoch's spectrogram, and then across epochs."""

from sleepzoo.plugin import Architecture, Paper

SLEEPTRANSFORMER = Architecture(
    name="sleeptransformer",
    summary="Four Transformer blocks over each spectrogram's frames, then four over epochs",
    network="sleepzoo_sleeptransformer.model:SleepTransformer",
    preprocessing="sleepzoo_sleeptransformer.model:preprocessing",
    recipe="sleepzoo_sleeptransformer.model:RECIPE",
    window=21,
    options={"blocks": 4, "dropout": 0.1, "normalisation": "cohort", "highpass": 0.0},
    paper=Paper(
        "Phan, Mikkelsen, Chén, Koch, Mertins and De Vos. SleepTransformer: Automatic Sleep Staging with "
        "Interpretability and Uncertainty Quantification. IEEE TBME 69(8), 2022.",
        figures=["SHHS, EEG: accuracy 0.877, κ 0.828, macro-F1 0.801 (as another source quotes it)"],
        departures=[
            "This follows the authors' code, whose attention has no output projection.",
            "The spectrogram has a floor 80 dB below each epoch's peak.",
            "Training stops after 200 validations with no gain, or after 10 passes. The authors never stop before "
            "step 100,000.",
            "There is no mains notch on EMG, and filtering always follows resampling.",
            "Unscored epochs stay in place and are masked; the authors delete them.",
        ],
    ),
)
