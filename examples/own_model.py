"""A new model for bridge sampling: a product of Cauchy distributions, wrapped on angles."""

import math

import torch
from torch import nn

import neuralfe as nfe
from neuralfe.models.base import Model
from neuralfe.models.charts import Chart
from neuralfe.models.registry import MODELS
from neuralfe.runtime.noise import uniform


class Cauchy(Model):
    name = "Cauchy"

    def __init__(self, system, end):  # Further arguments go to Model as its `layout`, which checkpoints keep.
        super().__init__(system, end)
        self.chart = Chart(system)
        self.register_buffer("angular", self.chart.angular)
        self.centre, self.log_width = (nn.Parameter(torch.zeros(self.chart.size, dtype=system.dtype)) for _ in "12")

    @classmethod
    def fitted(cls, system, end, x):
        model = cls(system, end).to(x.device)
        y = model.encode(x)[0]
        model.centre.data = y.median(0).values
        model.log_width.data = (y - model.centre.data).abs().median(0).values.log()
        return model

    def encode(self, x):
        return self.chart.encode(x)

    def log_density(self, y):
        gap, width = y - self.centre, self.log_width.exp()
        half = (width / 2).tanh()
        wrapped = half / 2 / ((gap / 2).sin() ** 2 + (half * (gap / 2).cos()) ** 2)
        return (torch.where(self.angular, wrapped, width / (gap**2 + width**2)) / math.pi).log().sum(-1)

    @torch.no_grad()
    def sample(self, count, generator):
        noise = (math.pi * (uniform((count, self.chart.size), self.centre, generator) - 0.5)).tan()
        width = self.log_width.exp()
        y = self.centre + torch.where(self.angular, 2 * ((width / 2).tanh() * noise).atan(), width * noise)
        return self.chart.draw(y, self.log_density(y), generator)


MODELS.insert(0, Cauchy)
state = nfe.State(lambda x: x.square().log1p().sum(-1), start=torch.zeros(2), max_heat=1)
result = nfe.free_energy(state, seed=0)  # ln Z = 2 ln π, "from a learned density (Cauchy)"
print(result)
