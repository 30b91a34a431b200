"""A gated U-Net that learns from the equation alone, by minimising the Ritz energy.

No true solution enters its loss or its scaling. The validation solutions only choose the epoch
whose weights are kept.
"""

import torch

from bench_pde import TorchBaseline
from bench_pde.nn import GatedUNets, Normalisation, ritz_energy

# For the source f = 1 and a kappa near 1, the solution has about this size.
SIZE_OF_U = 0.05


class ScaledUNets(GatedUNets):
    def forward(self, log_kappa):
        return SIZE_OF_U * super().forward(log_kappa)


class DeepRitz(TorchBaseline):
    track = "hybrid"
    channels_last = True

    class Options(TorchBaseline.Options):
        batch_size: int = 8
        learning_rate: float = 3e-3
        log_kappa: bool = True
        # Any other normalisation would use the mean and the spread of the true solutions.
        normalisation: Normalisation = "none"

    def network(self):
        return ScaledUNets(self.task.cells, channels=16, unets=1)

    def training_loss(self, batch):
        energy = ritz_energy(batch.prediction, **batch.fields, **self.task.posed)
        return energy / SIZE_OF_U**2

    def configure_optimizers(self):
        optimiser = torch.optim.AdamW(self.module.parameters(), betas=(0.9, 0.99))
        scheduler = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, self.options.learning_rate, total_steps=self.total_steps
        )
        return optimiser, scheduler
