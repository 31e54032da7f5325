"""The training curves of a model."""

from neuralfe.samplers.sampler import Sampler
from neuralfe.training.likelihood import Learner
from neuralfe.training.loop import Update

_REPORTS = 12


class Curves:
    """Called after each update: keeps the training curves, and offers the sampler for a checkpoint."""

    def __init__(self, sampler: Sampler, learner: Learner) -> None:
        self.sampler, self.learner, self.next = sampler, learner, 0.0

    def __call__(self, update: Update) -> None:
        sampler, monitor, beta = self.sampler, self.learner.run.monitor, self.sampler.system.beta
        count = sampler.progress["updates"] = sampler.progress.get("updates", 0) + 1
        if update.fraction >= self.next and self.learner.latest is not None:
            self.next, log_weights = min(update.fraction + 1 / _REPORTS, 1.0), self.learner.latest.log_weights
            alive = log_weights[log_weights.isfinite()]
            if len(alive) > 1:
                weights = len(log_weights) * alive.softmax(0)
                figures = {
                    "loss": self.learner.fit.divergence - self.learner.fit.log_z,
                    "phi": -float(alive.mean()) / beta,
                    "delta_f": -self.learner.fit.log_z / beta,
                    "ess": len(log_weights) / float(weights.square().sum()),
                    "weight_sd": float(weights.std()),
                    "gradient_norm": update.gradient_norm,
                }
                sampler.history.append({"update": count, **figures})
                monitor.scalars(count, figures)
                work = (-alive).clamp(max=30 - self.learner.fit.log_z) / beta
                monitor.histograms(count, {"work": work.cpu().numpy(), "weights": weights.cpu().numpy()})
        monitor.checkpoint(sampler)
