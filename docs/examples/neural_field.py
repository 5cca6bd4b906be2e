"""Fit a small neural network to the data of `reconstruct_2d`. It needs rtegrad[torch]."""

import numpy as np
import torch

import rtegrad
from rtegrad.torch import forward


def true_sigma(x, y):
    bump = np.exp(-((x - 0.3) ** 2 + (y + 0.2) ** 2) / 0.08)
    dip = np.exp(-((x + 0.4) ** 2 + (y - 0.4) ** 2) / 0.08)
    return 2 + 3 * bump - 1.5 * dip


def fit(steps=100, cells=40):
    """Returns the distance from the truth, as a share of the starting guess's distance."""
    torch.manual_seed(0)
    torch.set_num_threads(1)  # the network is tiny, and the transport needs the cores
    scenario = rtegrad.load("reconstruct_2d", {"domain.cells": cells})

    # The data are the four pulses' final densities in the true medium, with 1% of noise.
    true = rtegrad.simulate(scenario, sigma=true_sigma, particles=1)
    data = forward(scenario, sigma=true.sigma, particles=4000 * cells**2)(seed=10**6)
    data *= 1 + 0.01 * torch.randn(data.shape)

    # The network maps a cell's centre to the logarithm of sigma, which starts at 2.
    centres = torch.cartesian_prod(torch.tensor(true.x), torch.tensor(true.y)).float()
    features = torch.cat([torch.sin(np.pi * centres), torch.cos(np.pi * centres)], dim=1)
    network = torch.nn.Sequential(
        torch.nn.Linear(4, 64),
        torch.nn.GELU(),
        torch.nn.Linear(64, 64),
        torch.nn.GELU(),
        torch.nn.Linear(64, 1),
    )
    torch.nn.init.zeros_(network[-1].weight)
    torch.nn.init.zeros_(network[-1].bias)

    def sigma():
        return 2 * network(features).exp().reshape(cells, cells)

    model = forward(scenario, method="coupled", particles=40 * cells**2)
    optimizer = torch.optim.Adam(network.parameters(), eps=1e-12)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
    for step in range(steps):
        optimizer.zero_grad()
        loss = (model(sigma=sigma(), seed=step) - data).square().sum()
        loss.backward()
        optimizer.step()
        schedule.step()

    found = sigma().detach().numpy()
    return np.linalg.norm(found - true.sigma) / np.linalg.norm(scenario.sigma - true.sigma)


if __name__ == "__main__":
    print(f"The error in sigma is {fit():.1%} of the starting guess's.")
