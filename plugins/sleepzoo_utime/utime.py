"""U-Time, its preprocessing, its loss and its recipe."""

from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import Network, Objective, Options, Preprocessing, Recipe
from sleepzoo_utime.blocks import (
    as_one_signal,
    block,
    convolution,
    mean_by_epoch,
    repeat_samples,
    scaled_view,
    side_by_side,
)

# By level, from the top: the width, and the pooling that leads down from it.
WIDTHS, POOLS = (16, 32, 64, 128), (10, 8, 6, 4)
KERNEL = 5


class Dice(Objective):
    """One minus the soft Dice score, averaged over the windows and the stages."""

    def loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        # An epoch counts by its class weight on both sides, and a masked one not at all.
        predicted = logits[-1].float().softmax(-1)
        weights = targets.sum(-1, keepdim=True)
        overlap, total = (predicted * targets).sum(1), (predicted * weights + targets).sum(1)
        return 1 - ((2 * overlap + 1) / (total + 1)).mean()


RECIPE = Recipe(
    learning_rate=5e-6,
    batch_size=12,
    window_stride=35,
    balance=True,
    passes=2000,
    validate_passes=1,
    patience=150,
    keep="macro_f1",
    objective=Dice,
)


def preprocessing(options: Options) -> Preprocessing:
    return scaled_view(options, outliers="zero")


def two_blocks(inputs: int, width: int, dilation: int = 1) -> nn.Sequential:
    return nn.Sequential(*(block(each, width, KERNEL, nn.ReLU, dilation) for each in (inputs, width)))


class UTime(Network):
    """It reads a window as one long signal, so all of the work is in `combine`."""

    parts = {"softmax": ("pointwise", "classify")}

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.window = options.window
        inputs = (len(options.channels), *WIDTHS[:-1])
        self.encoder = nn.ModuleList(
            two_blocks(each, width, dilation=2) for each, width in zip(inputs, WIDTHS, strict=True)
        )
        self.bottom = two_blocks(WIDTHS[-1], 2 * WIDTHS[-1])
        self.widen = nn.ModuleList(
            block(2 * width, width, pool, nn.ReLU) for width, pool in zip(WIDTHS, POOLS, strict=True)
        )
        self.decoder = nn.ModuleList(two_blocks(2 * width, width) for width in WIDTHS)
        self.pointwise = convolution(WIDTHS[0], 5, 1)
        self.classify = nn.Linear(5, 5)
        nn.init.xavier_uniform_(self.classify.weight)
        nn.init.zeros_(self.classify.bias)

    def combine(self, encoded: Tensor) -> Tensor:
        features, skips = as_one_signal(encoded), []
        length = int(features.shape[3])
        for blocks, pool in zip(self.encoder, POOLS, strict=True):
            skips.append(blocks(features))
            features = functional.max_pool2d(skips[-1], (1, pool))
        features = self.bottom(features)
        for level in reversed(range(len(WIDTHS))):
            widened = self.widen[level](repeat_samples(features, POOLS[level]))
            features = self.decoder[level](side_by_side(skips[level], widened))
        # Pooling rounds down, so samples were lost at both ends. Zeros take their place.
        lost = length - int(features.shape[3])
        scores = functional.pad(self.pointwise(features).tanh(), (lost // 2, lost - lost // 2))
        return self.classify(mean_by_epoch(scores, self.window))
