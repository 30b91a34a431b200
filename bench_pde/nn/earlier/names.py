"""`bench_pde.nn` with the names that it had up to release 0.5, for adapters of stored records."""

from bench_pde import nn
from bench_pde.nn import *  # noqa: F403
from bench_pde.nn.earlier.light_networks import MLNet, UNet, UNetSeq  # type: ignore[assignment]  # noqa: F401

PaperMLNet, PaperUNet, PaperUNetSeq = nn.MLNet, nn.UNet, nn.UNetSeq
