import pytest

from learned_comp import Evaluation, Gaussian, Task, compare, fit


@pytest.mark.long
def test_a_search_does_not_stop_at_the_line_that_its_first_starts_agree_on():
    """With this seed, every early start ends on evenly spaced points of one axis, which have -24 dB."""
    channel = Gaussian(snr_db=15)
    learned = fit(Task("sum", nodes=4, levels=256), channel, seed=3, trainer={"enable_progress_bar": False})
    assert max(row["nmse_db"] for row in compare([learned], channel, Evaluation(points=())).rows) < -27
