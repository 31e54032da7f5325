"""The statistical assertion that the tests share."""


def assert_right(result, exact, cap):
    """Reliable, and within 4 of its own standard errors, which are small enough for that to mean something."""
    assert result.reliable, result.warnings
    assert result.stderr <= cap
    assert abs(result.delta_f - exact) <= 4 * result.stderr
    assert result.interval[0] < result.delta_f < result.interval[1]
