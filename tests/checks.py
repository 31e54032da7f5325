"""The statistical assertion and the clock that the tests share."""


def assert_right(result, exact, cap):
    """Reliable, and within 4 of its own standard errors, which are small enough for that to mean something."""
    assert result.reliable, result.warnings
    assert result.stderr <= cap
    assert abs(result.delta_f - exact) <= 4 * result.stderr
    assert result.interval[0] < result.delta_f < result.interval[1]


class FakeClock:
    """Time passes only in the energy: so much a call, and so much a configuration."""

    def __init__(self, a_call, a_row):
        self.now, self.a_call, self.a_row = 0.0, a_call, a_row

    def __call__(self):
        self.now += 1e-7
        return self.now

    def charging(self, energy):
        def timed(x, *lam):
            self.now += self.a_call + self.a_row * len(x)
            return energy(x, *lam)

        return timed
