import dataclasses
import io
import math

import numpy as np
import pytest

from neuralfe import InputError, analyze
from neuralfe.plots.work import work_figure


def test_crooks_points_lie_on_the_line_of_slope_beta():
    generator = np.random.default_rng(0)
    result = analyze(generator.normal(4, 1, 80_000), generator.normal(-2, 1, 20_000), beta=2)
    work, ratio = work_figure(result).axes[1].lines[0].get_data()
    middle = abs(work - 3) < 1.5
    assert middle.sum() > 10
    assert ratio[middle] == pytest.approx(2 * (work[middle] - 3), abs=0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("forward", "reverse"),
    [([1.0], None), (None, [0.0, 0.0]), ([-2e6] * 9, [2e6] * 9), ([50, 51], [60, 61]), ([1, 2, math.inf], [-1, 1e30])],
)
def test_degenerate_work_is_drawn(forward, reverse):
    figure = work_figure(dataclasses.replace(analyze(forward, reverse, beta=1), unit=r"$\nonsense$"))
    figure.savefig(io.BytesIO(), format="svg")
    assert len(figure.axes) == (forward is not None) + (reverse is not None)
    assert "NOT RELIABLE" in figure.get_suptitle()


def test_a_result_without_paths_is_refused():
    with pytest.raises(InputError, match="single paths"):
        work_figure(dataclasses.replace(analyze([1.0], beta=1), record=None))
