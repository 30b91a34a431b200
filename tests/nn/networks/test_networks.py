import numpy as np
import pytest
import torch
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bench_pde
from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from bench_pde.nn import (
    MLNet,
    UNet,
    UNetSeq,
    VCycleNet,
    count_parameters,
    squared_h1_norm,
)
from bench_pde.nn.earlier import light_networks
from bench_pde.nn.training.normaliser import FieldSums
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import interior, skfem_prolongation, skfem_solve, skfem_stiffness

NETWORKS = ["mlnet", "unetseq", "fno", "tfno", "uno", "mgno", "vcycle-net"]
NETWORKS += ["unetseq-compact", "fno-compact", "unet", "transolver", "cno", "deeponet", "pca-net"]


def create(suite, name, cells, device="cpu", case="uniform-10"):
    task = bench_pde.Task(bench_pde.get_case(case), cells, device=device)
    entry = find_entry(load_suite(suite), name)
    if name == "mlnet" and suite == "smoke":
        entry.options["unets"] = None
    return entry.create(task)


@pytest.mark.parametrize(
    ("suite", "epochs", "name", "parameters"),
    [
        ("full", 200, "mlnet", 6_780_473),
        ("full", 200, "unetseq", 5_867_009),
        ("decay", 200, "mlnet", 6_780_473),
        ("paper-small", 40, "mlnet", 2_616_873),
        ("paper-small", 40, "unetseq", 2_079_233),
    ],
)
def test_the_papers_suites_have_its_size_and_recipe(suite, epochs, name, parameters):
    model = create(suite, name, load_suite(suite).cells)
    assert model.count_parameters() == parameters
    options = model.options
    assert (options.epochs, options.beta1, options.beta2) == (epochs, 0.99, 0.999)
    assert options.normalisation == "paper"
    assert options.batch_size == {"mlnet": 20, "unetseq": 16}[name]
    rates = [options.rate(epoch / 200) for epoch in (0, 60, 110, 160, 200)]
    assert rates == pytest.approx([1e-3, 1e-3, 5.1e-4, 2e-5, 2e-5])


@pytest.mark.parametrize("depth", range(1, 8))
def test_unet_sizes_reproduce_the_papers_counts(depth):
    assert count_parameters(UNet(32, 32, depth)) == 18_496 + 78_976 * (depth - 1)
    assert count_parameters(UNet(64, 64, depth)) == 73_856 + 315_648 * (depth - 1)


def test_the_light_networks_keep_their_sizes():
    sizes = [
        count_parameters(network)
        for network in (
            light_networks.UNet(32, 3),
            light_networks.MLNet(7),
            light_networks.UNetSeq(7),
        )
    ]
    assert sizes == [158016, 6078073, 5243652]


def test_the_papers_scaling_and_loss():
    job = select_jobs(Request.of("smoke", ["mlnet"], ["cookie-fixed-16"]))[0]
    job.entry.options.update(normalisation="paper", epochs=0)
    model, (train, validation) = job.entry.create(bench_pde.Task(job.case, 20)), job.samples()
    model.fit(train, validation)
    kappa, targets = train.kappa[:], bench_pde.decompose(train.u[:].astype(float))
    targets[0] = targets[0] - targets[0].mean(0)
    inputs = torch.tensor((kappa - kappa.mean()) / kappa.std()).float()[:, None]
    expected = 0
    for output, target in zip(model.module(inputs), targets, strict=True):
        inner = np.pad(output.detach().numpy()[:, 0, 1:-1, 1:-1], ((0, 0), (1, 1), (1, 1)))
        error = inner - target / np.sqrt(np.mean(target**2))
        expected += bench_pde.squared_norm(error) / target[0].size
    loss = model._model.loss(
        model._model.encode(model._model.read(train, bench_pde.nn.Batch(np.arange(len(train)))))
    )
    assert loss.detach().numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("ml", "seq"), [(MLNet, UNetSeq), (light_networks.MLNet, light_networks.UNetSeq)]
)
@pytest.mark.parametrize("cells", [5, 10, 24, 63, 640])
def test_the_papers_networks_take_any_number_of_levels(cells, ml, seq):
    grids, kappa = bench_pde.level_cells(cells), torch.ones(1, 1, cells + 1, cells + 1)
    outputs = ml(len(grids), channels=2)(kappa)
    assert [output.shape for output in outputs] == [(1, 1, n + 1, n + 1) for n in grids]
    assert seq(len(grids), channels=2)(kappa).shape == kappa.shape


@pytest.mark.parametrize("name", [*NETWORKS, "mlnet-compact"])
@pytest.mark.parametrize("nodes", [21, 41, 321])
def test_every_network_keeps_the_shape(name, nodes):
    kappa = np.ones((1, nodes, nodes))
    predicted = create("smoke", name, nodes - 1).predict(np.zeros((1, 10)), kappa)
    assert predicted.shape == kappa.shape and np.isfinite(predicted).all()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_training_step_leaves_no_tensor_on_the_cpu(name):
    """The meta device refuses to mix with CPU tensors, as a GPU does."""
    model = create("smoke", name, 20, device="meta")
    model.synthetic_step(2)()
    assert {p.grad.device.type for p in model.module.parameters()} == {"meta"}
    assert not torch.backends.cudnn.allow_tf32


class NoFloat64OnTheDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        is_fetched = (keywords or {}).get("device") == torch.device("cpu")
        if function is torch.ops.aten._to_copy.default and arguments[0].is_meta and is_fetched:
            # The meta device has no values to send back.
            return torch.ones(arguments[0].shape, dtype=arguments[0].dtype)
        result = function(*arguments, **keywords or {})
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            assert not (tensor.is_meta and tensor.dtype in (torch.float64, torch.complex128))
        return result


@pytest.mark.parametrize("name", NETWORKS)
def test_no_float64_reaches_a_device_that_has_none(name, monkeypatch):
    """The meta device stands in for Apple's."""
    for module in ("field_model", "soap"):
        monkeypatch.setattr(f"bench_pde.nn.training.{module}.has_float64", lambda _: False)
    model = create("smoke", name, 20, device="meta")
    with NoFloat64OnTheDevice():
        model.synthetic_step(2)()
        assert model.predict(np.zeros((1, 10)), np.ones((1, 21, 21))).dtype == np.float64


def test_ten_complex_and_five_real_weights_count_as_25():
    weights = torch.nn.ParameterList([torch.zeros(10, dtype=torch.cfloat), torch.zeros(5)])
    model = bench_pde.Baseline()
    model.spectral, model.bias = np.zeros(10, complex), np.zeros(5)
    assert count_parameters(weights) == model.count_parameters() == 25


def test_the_loss_is_the_exact_h1_norm():
    u = np.random.default_rng(0).normal(size=(3, 12, 12))
    assert squared_h1_norm(torch.tensor(u)).numpy() == pytest.approx(bench_pde.squared_norm(u))


@pytest.mark.parametrize(("mean", "spread"), [(3.0, 0.0), (0.0, 0.0), (1000.0, 0.01)])
def test_normalisers_stay_finite_and_invert(mean, spread):
    fields = mean + spread * np.random.default_rng(0).normal(size=(64, 5, 5))
    moments = FieldSums()
    for batch in np.split(fields, 4):
        moments.add(batch)
    model = create("smoke", "unetseq", 4)._model
    model.call.network = torch.nn.Conv2d(1, 1, 1, bias=False, dtype=torch.float64)
    torch.nn.init.ones_(model.call.network.weight)
    for normaliser in (moments.centred(), moments.scaled(), moments.standardised()):
        model._normalise_by({"kappa": normaliser}, [normaliser])
        inverted = model.predict([torch.tensor(fields[:, None])]).numpy()
        assert inverted[:, 1:-1, 1:-1] == pytest.approx(fields[:, 1:-1, 1:-1], rel=1e-14)
    model._normalise_by({"kappa": moments.centred()}, [moments.centred()])
    for encoded in model.encode([torch.tensor(fields[:, None]), torch.tensor(fields)]):
        assert encoded.numpy().std() == pytest.approx(float(spread > 0), abs=1e-9)
    assert moments.scaled().scale == pytest.approx(np.sqrt(np.square(fields).mean()) or 1)
    assert moments.standardised().scale == pytest.approx(fields.std() or 1)


def matrix_cycle(matrix, cells, load, u, step):
    def smooth(u, sweeps):
        for _ in range(sweeps):
            u = u + 0.8 * step(matrix) * (load - matrix @ u)
        return u

    if cells == 5:
        return smooth(u, 16)
    transfer = sparse.csr_array(skfem_prolongation(cells // 2))[interior(cells)][
        :, interior(cells // 2)
    ]
    u = smooth(u, 2)
    residual = transfer.T @ (load - matrix @ u)
    coarse = matrix_cycle(transfer.T @ matrix @ transfer, cells // 2, residual, 0 * residual, step)
    return smooth(u + transfer @ coarse, 2)


def v_cycles(kappa, cycles, smoother, **more):
    levels = len(bench_pde.level_cells(len(kappa) - 1))
    network = VCycleNet(levels, cycles=cycles, smoother=smoother, dtype=torch.float64, **more)
    with torch.no_grad():
        return network(torch.tensor(kappa)[None, None])[0, 0].numpy()


@pytest.mark.parametrize("smoother", ["richardson", "jacobi"])
def test_vcycle_net_equals_a_cycle_of_assembled_matrices(smoother):
    kappa = np.random.default_rng(0).uniform(0.1, 2, (41, 41))
    matrix = skfem_stiffness(kappa)[interior(40)][:, interior(40)]
    steps = {"richardson": lambda _: 0.25 / kappa.max(), "jacobi": lambda a: 1 / a.diagonal()}
    u = np.zeros(39**2)
    for _ in range(3):
        u = matrix_cycle(matrix, 40, np.full(39**2, 40.0**-2), u, steps[smoother])
    assert v_cycles(kappa, 3, smoother)[1:-1, 1:-1].ravel() == pytest.approx(u, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("name", "smoother", "bound"),
    [("lognormal-100", "richardson", 0.3), ("cookie-fixed-16", "jacobi", 0.65)],
)
@pytest.mark.parametrize("cells", [40, 80, 160, 320])
def test_vcycle_net_contracts_at_a_rate_that_the_grid_does_not_spoil(name, smoother, bound, cells):
    case = bench_pde.get_case(name)
    kappa = case.coefficient(case.sample("test", 0), cells)
    exact = bench_pde.solve(kappa)
    errors = [bench_pde.mean_relative_error(v_cycles(kappa, m, smoother), exact) for m in (2, 4, 6)]
    assert max(np.sqrt(np.divide(errors[1:], errors[:-1]))) < bound


def test_conjugate_cycles_solve_a_contrast_that_defeats_plain_ones():
    case = bench_pde.get_case("threshold-contrast-4096")
    kappa = np.array([case.coefficient(case.sample("validation", k), 40) for k in range(8)])
    exact = np.array([skfem_solve(one) for one in kappa])
    plain, conjugate = (
        bench_pde.mean_relative_error(
            [v_cycles(k, 20, "jacobi", conjugate=c) for k in kappa], exact
        )
        for c in (False, True)
    )
    assert conjugate < 1e-6 < 1e-2 < plain


@pytest.mark.parametrize("damping", [0.0, 0.8, 1.9])
def test_no_damping_makes_conjugate_cycles_diverge(damping):
    kappa = np.random.default_rng(0).uniform(0.1, 2, (21, 21))
    network = VCycleNet(3, cycles=30, smoother="jacobi", conjugate=True)
    for weights in network.damping:
        torch.nn.init.constant_(weights, damping)
    u = network(torch.tensor(kappa)[None, None])
    u.sum().backward()
    matrix, exact = skfem_stiffness(kappa), skfem_solve(kappa).ravel()
    error = u.detach().numpy().ravel() - exact
    assert error @ matrix @ error <= exact @ matrix @ exact
    assert all(weights.grad.isfinite().all() for weights in network.damping)


def test_vcycle_net_grows_with_the_levels_and_not_with_p():
    counts = [create("smoke", "vcycle-net", cells).count_parameters() for cells in (40, 80, 160)]
    assert counts[2] - counts[1] == counts[1] - counts[0] > 0
    assert create("smoke", "vcycle-net", 40, case="uniform-200").count_parameters() == counts[0]
