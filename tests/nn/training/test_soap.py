import numpy as np
import pytest
import torch

from bench_pde.nn.training import soap
from bench_pde.nn.training.soap import Soap


def descend(optimiser, loss, steps, rate):
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    return loss().item()


def parameters(*shapes, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(s, dtype=dtype, generator=generator).requires_grad_() for s in shapes]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_without_bases_it_is_torchs_adam(dtype, monkeypatch):
    monkeypatch.setattr(soap, "MAX_SIDE", 0)
    ours, theirs = (parameters((), (5,), (5,), (3, 4), (2, 3, 4, 5), dtype=dtype) for _ in "ab")
    adam = torch.optim.Adam(theirs, 1, (0.9, 0.99), eps=1e-14)
    for optimiser, group in ((Soap(ours, 1), ours), (adam, theirs)):
        descend(optimiser, lambda g=group: sum(((p - 1).abs() ** 2).sum() for p in g), 20, 0.01)
    assert all(torch.allclose(a, b, atol=1e-7) for a, b in zip(ours, theirs, strict=True))


def test_it_solves_a_regression_whose_correlated_inputs_stall_adam():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    x = torch.tensor(rng.normal(size=(64, 12)) * np.logspace(0, -3, 12) @ rotation)
    truth, errors = torch.tensor(rng.normal(size=(6, 12))), []
    for kind in (Soap, torch.optim.Adam):
        (weight,) = parameters((6, 12))
        descend(kind([weight], 1), lambda w=weight: (x @ (w - truth).T).square().sum(), 600, 0.1)
        errors.append((weight - truth).norm().item() / truth.norm().item())
    assert errors[0] < 0.01 and errors[1] > 0.1


def test_the_bases_become_the_eigenvectors_of_the_gradients():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (3, 4))
    scales = np.outer([1, 0.3, 0.1], [1, 0.3, 0.1, 0.03])
    (weight,) = parameters((3, 4))
    optimiser = Soap([weight], 0.01)
    for _ in range(200):
        weight.grad = torch.tensor(left @ (scales * rng.normal(size=(3, 4))) @ right.T)
        optimiser.step()
    for name, truth in (("basis1", left), ("basis2", right)):
        cosines = (optimiser.state[weight][name][0].numpy() * truth).sum(0)
        assert np.abs(cosines).min() > 0.99


def test_a_cubic_kernel_has_bases_for_its_outputs_its_taps_and_its_inputs():
    rng = np.random.default_rng(0)
    bases = [np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (3, 8, 4)]
    scales = np.einsum("o,t,i->oti", *(0.4 ** np.arange(len(basis)) for basis in bases))
    (weight,) = parameters((3, 4, 2, 2, 2))
    optimiser = Soap([weight], 0.01)
    for _ in range(200):
        gradient = np.einsum("Oo,Tt,Ii,oti->OIT", *bases, scales * rng.normal(size=scales.shape))
        weight.grad, before = torch.tensor(gradient).reshape(weight.shape), weight.detach().clone()
        optimiser.step()
    for axis, truth in enumerate(bases, 1):
        cosines = (optimiser.state[weight][f"basis{axis}"][0].numpy() * truth).sum(0)
        assert np.abs(cosines).min() > 0.99
    # In these bases, the step is of one size in all directions, although the gradient is not.
    step = np.einsum("Oo,Tt,Ii,OIT->oti", *bases, (weight - before).detach().flatten(2).numpy())
    assert 0.3 < np.abs(step[:, :4]).mean() / np.abs(step[:, 4:]).mean() < 3


def test_layers_that_share_a_stack_step_as_they_do_alone():
    together, alone = (parameters((4, 4), (4, 4)) for _ in "ab")
    # Gradients of full rank, so that rounding has no say in the bases.
    gradients = torch.randn(50, 2, 4, 4, generator=torch.Generator().manual_seed(1)).double()
    optimisers = [Soap(together, 0.01), *(Soap([p], 0.01) for p in alone)]
    for pair in gradients:
        for parameter, gradient in zip(together + alone, [*pair, *pair], strict=True):
            parameter.grad = gradient
        for optimiser in optimisers:
            optimiser.step()
    assert torch.allclose(torch.stack(together), torch.stack(alone), atol=1e-9)


def test_a_layer_without_a_gradient_stays_as_it_is():
    used, unused = parameters((4, 4), (4, 4), dtype=torch.float32)
    before = unused.clone()
    descend(Soap([unused, used], 1), lambda: used.square().sum(), 50, 0.1)
    assert torch.equal(unused, before)


def longest_step(is_bounded):
    """Return the longest step, in units of the learning rate, as a layer's inputs come and go."""
    generator = torch.Generator().manual_seed(0)
    weight = torch.zeros(16, 64, requires_grad=True)
    optimiser, lengths = Soap([weight], 1, is_bounded=is_bounded), []
    for step in range(soap.REFRESH_STEPS + 5):
        weight.grad = torch.zeros(16, 64)
        if step < 34:
            weight.grad[:2, :4] = torch.randn(2, 4, generator=generator)
        elif step < soap.REFRESH_STEPS:
            weight.grad[2:6, 4:12] = torch.randn(4, 8, generator=generator)
        before = weight.detach().clone()
        optimiser.step()
        lengths.append((weight.detach() - before).square().mean().sqrt().item())
    return max(lengths)


def test_a_bounded_step_stays_short_when_the_bases_turn():
    assert longest_step(is_bounded=True) <= 1.001 and longest_step(is_bounded=False) > 100
