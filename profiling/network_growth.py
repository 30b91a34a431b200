"""How the forward pass of ML-Net and UNetSeq grows from 3 to 7 levels, on one core."""

from functools import partial

import torch
from tabulate import tabulate
from torch.utils.flop_counter import FlopCounterMode

from bench_pde.nn import MLNet, UNetSeq
from bench_pde.system.timing import timed


@torch.no_grad()
def measure(network: torch.nn.Module, cells: int) -> list[str]:
    network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    forward = partial(network, torch.ones(1, 1, cells + 1, cells + 1))
    with FlopCounterMode(display=False) as counter:
        forward()
    seconds = min(timed(forward)[1] for _ in range(5))
    return [f"{1e3 * seconds:.1f}", f"{counter.get_total_flops() / cells**2 / 1e3:.0f}"]


def main() -> None:
    torch.set_num_threads(1)
    lines = []
    for levels in range(3, 8):
        cells = 5 * 2 ** (levels - 1)
        networks = (MLNet(levels), UNetSeq(levels))
        lines.append([levels, cells, *(text for net in networks for text in measure(net, cells))])
    headers = ["Levels", "Cells", "ML-Net ms", "kFLOP a cell", "UNetSeq ms", "kFLOP a cell"]
    print(tabulate(lines, headers, tablefmt="github"))


if __name__ == "__main__":
    main()
