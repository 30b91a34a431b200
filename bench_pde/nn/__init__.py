"""Networks, losses and the trainer. The names here are public; importing them loads torch."""

from bench_pde.nn.cascade import Cascade
from bench_pde.nn.cascade_training import CascadeSchedule, cascade_seconds, train_cascade
from bench_pde.nn.gated import GatedUNets
from bench_pde.nn.losses import squared_h1_norm
from bench_pde.nn.mlnet import MLNet, UNetSeq
from bench_pde.nn.paper import PaperMLNet, PaperUNet, PaperUNetSeq
from bench_pde.nn.patches import FromPatches, patch_stride, to_patches
from bench_pde.nn.schedule import Batch, Schedule, SoapSchedule, shuffled_batches
from bench_pde.nn.spectral import mend_spectral_layers
from bench_pde.nn.tensors import count_parameters, load_weights, save_weights
from bench_pde.nn.trainer import train
from bench_pde.nn.unet import UNet
from bench_pde.nn.vcycle import VCycleNet

__all__ = [
    "Batch",
    "Cascade",
    "CascadeSchedule",
    "FromPatches",
    "GatedUNets",
    "MLNet",
    "PaperMLNet",
    "PaperUNet",
    "PaperUNetSeq",
    "Schedule",
    "SoapSchedule",
    "UNet",
    "UNetSeq",
    "VCycleNet",
    "cascade_seconds",
    "count_parameters",
    "load_weights",
    "mend_spectral_layers",
    "patch_stride",
    "save_weights",
    "shuffled_batches",
    "squared_h1_norm",
    "to_patches",
    "train",
    "train_cascade",
]
