"""Networks, losses and the trainer. These names are public. Importing them loads PyTorch."""

from bench_pde.nn.batched_solver import solve_batch
from bench_pde.nn.discrete_equation import residual, ritz_energy
from bench_pde.nn.losses import squared_h1_norm
from bench_pde.nn.networks.cascade import Cascade
from bench_pde.nn.networks.gated import GatedUNets
from bench_pde.nn.networks.layers import convolution
from bench_pde.nn.networks.paper import MLNet, UNetSeq
from bench_pde.nn.networks.patches import FromPatches, OnOwnGrid, padded, patch_stride, to_patches
from bench_pde.nn.networks.spectral import mend_spectral_layers
from bench_pde.nn.networks.unet import UNet
from bench_pde.nn.networks.vcycle import VCycleNet
from bench_pde.nn.training.field_model import Normalisation
from bench_pde.nn.training.objective import TrainingBatch
from bench_pde.nn.training.schedule import Batch, Schedule, SoapSchedule, shuffled_batches
from bench_pde.nn.training.stagewise import CascadeSchedule, cascade_seconds, train_cascade
from bench_pde.nn.training.tensor_files import count_parameters, load_weights, save_weights
from bench_pde.nn.training.trainer import train

__all__ = [
    "Batch",
    "Cascade",
    "CascadeSchedule",
    "FromPatches",
    "GatedUNets",
    "MLNet",
    "Normalisation",
    "OnOwnGrid",
    "Schedule",
    "SoapSchedule",
    "TrainingBatch",
    "UNet",
    "UNetSeq",
    "VCycleNet",
    "cascade_seconds",
    "convolution",
    "count_parameters",
    "load_weights",
    "mend_spectral_layers",
    "padded",
    "patch_stride",
    "residual",
    "ritz_energy",
    "save_weights",
    "shuffled_batches",
    "solve_batch",
    "squared_h1_norm",
    "to_patches",
    "train",
    "train_cascade",
]
