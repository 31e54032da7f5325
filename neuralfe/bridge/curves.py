"""The training curves of a model."""

from neuralfe.bridge.trainer import Trainer
from neuralfe.runtime.monitor import ReportSchedule
from neuralfe.runtime.training import Update
from neuralfe.samplers.sampler import Sampler


class Curves:
    """Called after each update: keeps the training curves, and offers the sampler for a checkpoint."""

    def __init__(self, sampler: Sampler, trainer: Trainer) -> None:
        self.sampler, self.trainer, self.schedule = sampler, trainer, ReportSchedule(trainer.run.monitor.reports)

    def __call__(self, update: Update) -> None:
        sampler, monitor, beta = self.sampler, self.trainer.run.monitor, self.sampler.system.beta
        count = sampler.progress["updates"] = sampler.progress.get("updates", 0) + 1
        if self.trainer.latest is not None and self.schedule.take(update.fraction):
            log_weights = self.trainer.latest.log_weights[-1]
            alive, log_z = log_weights[log_weights.isfinite()], float(self.trainer.fit.log_z[-1])
            if len(alive) > 1:
                weights = len(log_weights) * alive.softmax(0)
                figures = {
                    "loss": self.trainer.fit.divergence,
                    "phi": -float(alive.mean()) / beta,
                    "delta_f": -log_z / beta,
                    "ess": len(log_weights) / float(weights.square().sum()),
                    "weight_sd": float(weights.std()),
                    "gradient_norm": update.gradient_norm,
                    "learning_rate": update.learning_rate,
                }
                sampler.history.append({"update": count, **figures})
                monitor.scalars(count, figures)
                work = (-alive).clamp(max=30 - log_z) / beta
                monitor.histograms(count, {"work": work.cpu().numpy(), "weights": weights.cpu().numpy()})
        monitor.checkpoint(sampler)
