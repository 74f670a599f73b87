import pytest

from awa_torch._report.candidate_plots import candidate_figures
from awa_torch._report.plots import weights_figure
from awa_torch.methods import Race
from toys import Clock, record


def loss(module, batch):
    return (module.time - 40).abs() * (1 + batch % 3) / 1000


def test_a_plain_mean_over_uneven_snapshots_is_drawn_flat(tmp_path):
    result = record(Clock(), tmp_path, 203, method="search", loss_fn=loss).finish(method="uniform")
    assert result.weights.max() > 3 * result.weights.min()
    for line in weights_figure(result).axes[0].lines:
        assert line.get_ydata() == pytest.approx(1 / 203)
        assert line.get_xdata()[[0, -1]].tolist() == [1, 203]


@pytest.mark.parametrize("mode", ["min", "max"])
def test_the_search_is_drawn_in_the_figures_own_units(tmp_path, mode):
    result = record(Clock(), tmp_path, 64, method="search", loss_fn=loss).finish()
    losses = [candidate["loss"] for candidate in result.details["candidates"]]
    points = candidate_figures(result.details, "loss", mode)["awa/search"].axes[1].lines
    assert [point.get_xdata()[0] for point in points] == [x if mode == "min" else 1 - x for x in losses]
    colours = [point.get_color() for point in points]
    assert colours.count(colours[result.details["champion"]]) == 1


@pytest.mark.parametrize(("bounded", "axis"), [(True, "held-out examples seen"), (False, "loss")])
def test_each_form_of_the_race_has_its_picture(tmp_path, bounded, axis):
    result = record(Clock(), tmp_path, 64, method=Race(bounded=bounded), loss_fn=loss).finish()
    assert candidate_figures(result.details, "loss", "min")["awa/race"].axes[-1].get_xlabel() == axis
