"""Torch layers of the paper's VAE. Tensors have the shape (n, channels, points)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

GROUPS = 8  # of GroupNorm; the paper gives no number
REACH = 7  # neighbouring points that a position-wise layer joins


def _as_image(x: Tensor) -> Tensor:
    """Torch has its fast CPU kernels only for images whose channels lie side by side in memory."""
    return x.unsqueeze(2).contiguous(memory_format=torch.channels_last)


class Conv(nn.Conv1d):
    """A kernel of three points, which keeps the length or, with a stride of 2, halves it."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 3, stride=stride, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        image = functional.conv2d(_as_image(x), _as_image(self.weight), self.bias, (1, *self.stride), (0, 1))
        return image.squeeze(2)


class Doubling(nn.ConvTranspose1d):
    """The mirror image of a `Conv` that halved this many points."""

    def __init__(self, inputs: int, outputs: int, points: int) -> None:
        super().__init__(inputs, outputs, 3, stride=2, padding=1, output_padding=1 - points % 2)

    def forward(self, x: Tensor, output_size: list[int] | None = None) -> Tensor:
        extra = (0, *self.output_padding)
        image = functional.conv_transpose2d(
            _as_image(x), _as_image(self.weight), self.bias, (1, 2), (0, 1), extra
        )
        return image.squeeze(2)


class Norm(nn.GroupNorm):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(_as_image(x)).squeeze(2)


class Residual(nn.Sequential):
    """It starts as the identity, since its last gain is zero."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        for _ in range(2):
            norm = Norm(GROUPS, channels)
            self.extend([Conv(channels, channels), norm, nn.SiLU()])
        nn.init.zeros_(norm.weight)

    def forward(self, x: Tensor) -> Tensor:
        summed: Tensor = x + super().forward(x)  # type: ignore[no-untyped-call]
        return summed


def _banded(weight: Tensor) -> Tensor:
    """From (channels, points, REACH) to a matrix (channels × points, points) that joins neighbours."""
    channels, points, _ = weight.shape
    width = points + REACH - 1
    # Rows that are read one place shorter than they were written each slip by one.
    slipped = functional.pad(weight, (0, points)).flatten(1)[:, : points * width]
    return slipped.reshape(channels * points, width)[:, REACH // 2 : REACH // 2 + points]


class Merge(nn.Module):
    """Many channels into one, with other weights at each point.

    A convolution has the same weights everywhere, so its one channel cannot hold X here and Y there.
    """

    def __init__(self, channels: int, points: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(channels, points, REACH) / (channels * REACH) ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) @ _banded(self.weight))[:, None]


class Spread(nn.Module):
    """The mirror image of `Merge`."""

    def __init__(self, channels: int, points: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(channels, points, REACH) / REACH**0.5)

    def forward(self, x: Tensor) -> Tensor:
        return (x[:, 0] @ _banded(self.weight).T).reshape(len(x), *self.weight.shape[:2])
