"""The protocol of least mean work for a dragged trap. Schmiedl and Seifert (2007) give λ(t) = (t + 1)/3 and W = 1/3."""

import torch

import neuralfe as nfe


def energy(x, lam):
    return ((x - lam) ** 2 / 2).sum(-1)


system = nfe.System(energy, beta=1.0, start=torch.distributions.Normal(torch.zeros(1), torch.ones(1)))
sampler = nfe.learn_protocol(system, objective="work", steps=32, seed=0)
for t in (0.0, 0.001, 0.25, 0.5, 0.75, 0.999, 1.0):
    print(f"λ({t}) = {sampler.system.protocol(t):.3f}")
result = nfe.estimate(sampler, paths=20_000, seed=1)
print(f"mean work: {result.mean_work:.3f}; at a constant speed it is 0.368")
