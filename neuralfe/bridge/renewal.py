"""A second start for a large state's model, once training has led it far from the samples that it was built on."""

import torch
from torch import Tensor

from neuralfe.bridge.trainer import Trainer
from neuralfe.models.autoregressive import Autoregressive

_WHEN = 0.25  # Of the training.
_DRIFT = 0.6  # Of a parent, in the mean: the shift of its middle in SDs, plus the size of ln of its change of width.
_TRIAL, _DRAWS, _NUMBERS = 128, 2048, 2**20  # Draws to judge by, and to fit to unless they hold more numbers than this.
_KEPT = 0.85  # The rest are the lightest, which may have run away.


class Renewal:
    """Chains that mix slowly give first samples from a small part of the state. The graph, the order, the units and the
    knots all come from those, and training changes none of them. So they are chosen again, from the model's own draws.
    """

    def __init__(self, model: Autoregressive, trainer: Trainer) -> None:
        self.model, self.trainer = model, trainer
        self._drifted: bool | None = None

    def is_due(self, used: float) -> bool:
        """Judged once, while enough of the budget is left."""
        if self._drifted is None and used > _WHEN:
            self._drifted = used < 2 * _WHEN and self._drift() > _DRIFT
        return bool(self._drifted)

    @torch.no_grad()
    def renewed(self) -> Autoregressive | None:
        """The new model, if one was due. The trainer is made ready for it."""
        if not self._drifted:
            return None
        old, trainer = self.model, self.trainer
        x = self._draws(min(_DRAWS, max(_NUMBERS // old.size, _TRIAL)))
        if len(x) < _TRIAL / 2:
            return old
        model = old.refitted(x)
        trainer.replace_anchors(x)
        trainer.round(model, moves=0)
        return model

    def _draws(self, count: int) -> Tensor:
        draws = self.trainer.target.draw(self.model, count, self.trainer.generator)
        log_weights, rows = draws.log_weights[0].topk(int(_KEPT * count))
        return draws.x[rows[log_weights.isfinite()].sort().values]

    @torch.no_grad()
    def _drift(self) -> float:
        model, x = self.model, self._draws(_TRIAL)
        children = model.child_counts() * ~model.angular
        children[list(model.necks)] = 0  # Their units span the whole neck.
        if len(x) < 2 or not children.any():
            return 0.0
        u = model.encode(x)[0]
        # The median of two equal wells is in either, by chance.
        middles = u.quantile(u.new_tensor([0.16, 0.84]), dim=0).mean(0)
        drifts = (middles.abs() + u.std(0).log().abs()).nan_to_num(0.0, 9.0)
        return float(drifts @ children.to(u) / children.sum())
