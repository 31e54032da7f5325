"""One trap under an ODE, a noisy and a feedback protocol. Its free energy is F(λ) = λ²/2."""

import torch

import neuralfe as nfe


def energy(x, lam):
    return ((x - lam) ** 2 / 2).sum(-1) + lam**2 / 2


def trap(protocol, last=None):  # With None, the protocol decides the second end.
    start = torch.distributions.Normal(torch.zeros(1), torch.ones(1))
    return nfe.System(energy, beta=1.0, start=start, protocol=protocol, between=(0.0, last))


relaxing = trap(nfe.ODEProtocol(lambda lam, t: 1 - lam))
by_ode = nfe.jarzynski(relaxing, paths=4000, steps=32, seed=0)
print(f"ODE, which ends at λ = {relaxing.between[1]:.4f}:", by_ode, sep="\n")

noisy = nfe.jarzynski(trap(nfe.NoisyProtocol(lambda lam, t: 1.0, epsilon=0.05)), paths=16000, steps=32, seed=0)
print("\nNoisy: the average over the random end, and F at the ends reached:", noisy, noisy.profile, sep="\n")

# The trap waits for a particle that lags. Jarzynski's equality does not hold here, and jarzynski() refuses.
waiting = trap(nfe.FeedbackProtocol(lambda x, lam, t: 1 + 0.2 * (x[:, 0] - lam)), last=1.0)
feedback = nfe.fluctuation_theorem(waiting, paths=8000, steps=32, seed=0)
print("\nFeedback, from λ = 0 to 1:", feedback, sep="\n")
