"""A soup of the trials that one Trainer has run. compatibility/ has a real search with Optuna."""

import pytest
import torch
import transformers as hf

from fine_tuning import attach, network, texts, trainer


@pytest.mark.parametrize("with_callback", [True, False])
def test_a_soup_is_saved_and_scores_what_its_report_says(tmp_path, with_callback):
    parts = {"model": None, "model_init": lambda: network("language")}
    made = trainer(tmp_path, "language", parts, max_steps=6, save_strategy="epoch")
    ours = attach(made, dirpath=tmp_path / "sweep")
    if not with_callback:
        made.remove_callback(ours)
    for number in range(3):
        made.train_dataset, made.args.run_name = texts(24, number + 2, "language"), f"seed{number}"
        made.args.output_dir = str(tmp_path / f"trials/seed{number}")
        made.train()
    made.model = made.model_wrapped = None  # as the search leaves it
    result = ours.soup(runs=None if with_callback else tmp_path / "trials")
    assert sorted(result.losses) == ["adaptive", "seed0", "seed1", "seed2"]
    assert len(result.details["soup"]["members"]) > 1
    made.save_model(tmp_path / "saved")
    for folder in (tmp_path / "saved", result.checkpoint_path):
        loaded = hf.AutoModelForCausalLM.from_pretrained(folder)
        torch.testing.assert_close(loaded.state_dict(), made.model.state_dict())
    assert made.evaluate()["eval_loss"] == pytest.approx(result.losses["adaptive"])
