"""A learned escort."""

from torch import Tensor, nn


class LearnedEscort(nn.Module):
    """v(x, λ, t) = network(x, t): along a fixed protocol, the time says what λ is and how fast it moves."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.cost = 2 * getattr(network, "cost", 0)  # It is evaluated once more for its divergence.

    def forward(self, x: Tensor, lam: Tensor, t: Tensor) -> Tensor:
        return self.network(x, t).reshape(x.shape)
