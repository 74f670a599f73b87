"""Which way a metric's name points."""

import pytest
import torchmetrics

from awa_torch._checkpoints.scores import columns
from awa_torch._directions import mode_of
from regressors import MetricObject, Regressor, lines
from rigs import Trajectory, callback, fit

NAMES = {
    "min": "val_loss loss/val valLoss MSELoss valloss dice_loss loss_iou top1_error eval_wer fid_score "
    "neg_log_likelihood val_gloss_loss var_loss val/loss_cls word_error_rate",
    "max": "val_acc val/mIoU mAP50 val_top5_acc/dataloader_idx_1 metrics/mAP50-95(B) "
    "eval_exact_match val/reward BinaryF1Score val_neg_mse "
    "neg_mean_squared_error neg_log_loss negative_rmse",
    None: "glossary blossom sharpness accent neg_loss loss_neg mse_neg neg_recall neg_neg_mse val_acc_std "
    "error_detection_f1 packet_loss_accuracy one_minus_dice neg_score val_gloss_acc val_fpr_at_95_recall "
    "val_false_match_rate missRecall risk_score win_loss_ratio val_loss_drop error_reduction",
}


@pytest.mark.parametrize(("name", "mode"), [(name, mode) for mode in NAMES for name in NAMES[mode].split()])
def test_callbacks_and_the_command_read_a_name_alike(name, mode):
    assert mode_of(name) == columns.mode_of(name) == mode


def test_a_bare_score_has_a_direction_only_in_a_table_of_scores():
    assert (mode_of("val_score"), columns.mode_of("val_score")) == (None, "max")


class FalseMatches(Regressor):
    def validation_step(self, batch, index):
        self.log("val_false_match_rate", self.error(batch))


class FalseMatchesBesideAMetric(FalseMatches):
    def __init__(self):
        super().__init__()
        self.unused = torchmetrics.R2Score()


@pytest.mark.parametrize(
    ("module", "monitor", "sanity_steps"),
    [
        (FalseMatches, None, 2),
        (FalseMatches, "val_false_match_rate", 0),
        (FalseMatchesBesideAMetric, "val_false_match_rate", 2),
    ],
)
def test_a_fit_asks_for_an_unknown_direction_before_its_first_step(tmp_path, module, monitor, sanity_steps):
    data, trajectory = (
        {"train": lines(), "val": lines(seed=1), "num_sanity_val_steps": sanity_steps},
        Trajectory(),
    )
    with pytest.raises(ValueError, match=r"val_false_match_rate.*mode="):
        fit(tmp_path, callback(method="search", monitor=monitor), trajectory, model=module(), **data)
    assert not trajectory.states


def test_a_metric_object_may_state_its_direction_after_training_has_begun(tmp_path):
    data = {"train": lines(), "val": lines(seed=1), "num_sanity_val_steps": 0}
    fit(tmp_path, ours := callback(method="search", monitor="fit"), model=MetricObject(), **data)
    assert ours.result.mode == "max"
