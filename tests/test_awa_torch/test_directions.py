"""Which way a metric's name points."""

import pytest

from awa_torch._checkpoints.scores import columns
from awa_torch._directions import mode_of

NAMES = {
    "min": "val_loss loss/val valLoss MSELoss valloss dice_loss loss_iou top1_error eval_wer fid_score "
    "neg_log_likelihood",
    "max": "val_acc val/mIoU mAP50 val_gloss_acc eval_exact_match val/reward BinaryF1Score val_neg_mse "
    "neg_mean_squared_error neg_log_loss negative_rmse",
    None: "glossary blossom sharpness accent neg_loss loss_neg mse_neg neg_recall neg_neg_mse val_acc_std "
    "error_detection_f1 packet_loss_accuracy one_minus_dice neg_score",
}


@pytest.mark.parametrize(("name", "mode"), [(name, mode) for mode in NAMES for name in NAMES[mode].split()])
def test_callbacks_and_the_command_read_a_name_alike(name, mode):
    assert mode_of(name) == columns.mode_of(name) == mode


def test_a_bare_score_has_a_direction_only_in_a_table_of_scores():
    assert (mode_of("val_score"), columns.mode_of("val_score")) == (None, "max")
