from pathlib import Path

import pytest
import torch

import two_ranks
from processes import launches, on_two_ranks
from regressors import WAYS
from rigs import METHODS, Classifier, callback, fit
from toys import assert_same_state, batches

pytestmark = launches


@pytest.fixture(scope="module", params=["ddp", "fsdp"])
def ranks(request, tmp_path_factory):
    if request.param == "fsdp" and not hasattr(torch.cpu.Stream, "record_event"):
        pytest.skip("this torch cannot run FSDP2 on CPUs")
    # Under DDP Lightning starts the second rank itself. FSDP's two are started for it, as on a cluster.
    folder, own_launch = tmp_path_factory.mktemp(request.param), request.param == "ddp"
    first, second = on_two_ranks("two_ranks.py", folder, request.param, starts_ranks=own_launch)
    return first, second


def alone(folder, method):
    """Both ranks train on the same batches in this scenario, so one process must reach the same result."""
    ours = callback(method=method, loss_fn=two_ranks.Numbered())
    model, _ = fit(folder, ours, train=batches(96, batch_size=4), val=two_ranks.numbered())
    return model, ours


def test_every_rank_ends_with_the_same_scores_draw_and_weights(ranks):
    first, second = ranks
    for name in first.keys() - {"refusal", "soup"}:
        for key in ("state", "final", "losses"):
            assert_same_state(first[name][key], second[name][key])
        torch.testing.assert_close(
            first[name]["scores"], second[name]["scores"], rtol=0, atol=0, equal_nan=True
        )
        assert first[name]["selected_step"] == second[name]["selected_step"]
        unpromised = "fails" in name or "live" in name or "search" in name
        unpromised |= name in ("MetricObject", "Collection", "AtTheEnd", "SetsUpAtTheStart")
        assert (first[name]["kind"] == "none") == unpromised, name
    if "opposite" in first:
        assert first["opposite"]["scores"].min() < 0.5 < first["opposite"]["scores"].max()
        assert_same_state(
            Classifier.load_from_checkpoint(first["opposite"]["checkpoint"]), first["opposite"]["state"]
        )
    else:
        assert "tensor parallelism" in first["refusal"]


@pytest.mark.parametrize("method", METHODS)
def test_the_result_matches_one_process_and_scoring_is_shared(ranks, method, tmp_path):
    model, ours = alone(tmp_path, method)
    seen = ranks[0][method]
    torch.testing.assert_close(seen["state"], dict(model.state_dict()))
    torch.testing.assert_close(seen["weights"], ours.result.weights, rtol=1e-5, atol=1e-7)
    assert seen["losses"] == pytest.approx(ours.result.losses, rel=1e-5)
    assert Path(seen["checkpoint"]).exists()
    if "opposite" in ranks[0]:  # a sharded model also runs unscored filler batches to stay in step
        # The first call only sees what form the loss has.
        shares = [[n for call in rank[method]["calls"][1:] for n in call] for rank in ranks]
        assert sorted(shares[0] + shares[1]) == sorted(n for call in ours.loss_fn.calls[1:] for n in call)
        assert len(shares[1]) > 0.7 * len(shares[0])


@pytest.mark.parametrize("method", two_ranks.RESUMED)
def test_resuming_and_curves_change_nothing(ranks, method):
    resumed, straight = ranks[0][f"{method}-resumed"], ranks[0][f"{method}-straight"]
    assert resumed["steps"] == straight["steps"]
    assert_same_state(resumed["state"], straight["state"])


def test_the_ranks_share_a_race_and_a_modules_own_validation(ranks):
    seen = ranks[0]
    race = seen["race by validation"]
    assert (race["kind"], seen["exact race"]["kind"]) == ("asymptotic", "exact")
    assert race["best"] == ranks[1]["race by validation"]["best"]
    assert Path(race["best"]).stem.endswith("-awa")
    assert Path(race["best"]).exists()
    for way in WAYS if "opposite" in seen else ():
        assert seen[way.__name__]["losses"]["final"] == pytest.approx(
            seen[way.__name__]["logged"], rel=1e-5
        ), way


def test_the_ranks_share_the_one_pass_that_the_papers_scores_take(ranks):
    for rank in ranks:
        seen = rank["search by default"]
        assert [count for count in seen["batches"][3:] if count != 13] == [2] * 6
        assert seen["scores"].isfinite().sum() == 6


def test_a_failure_on_one_rank_reaches_all_and_keeps_the_weights(ranks):
    for rank in ranks:
        assert "only here" in rank["one rank fails"]["notes"][0]
        assert_same_state(rank["one rank fails"]["state"], rank["one rank fails"]["final"])


@pytest.mark.parametrize("place", ["step", "epoch's end"])
def test_a_candidate_whose_validation_fails_on_one_rank_drops_out_on_all(ranks, place):
    for rank in ranks:
        seen = rank[f"validation fails in the {place}"]
        assert any("no value for 1 of the models" in note and "only here" in note for note in seen["notes"])
        assert seen["losses"]["adaptive"] <= seen["losses"]["final"] == pytest.approx(seen["logged"])


def test_validating_the_average_changes_nothing_and_resumes_from_its_checkpoint(ranks):
    plain, live, resumed = (ranks[1][name] for name in ("not live", "live", "live, resumed"))
    for other in (live, resumed):
        assert_same_state(other["final"], plain["final"])
        assert other["logged"] == plain["logged"] != other["averaged"] == ranks[0]["live"]["averaged"]
    assert_same_state(resumed["state"], live["state"])


def test_replicas_make_one_soup_and_a_sharded_model_is_pointed_to_the_command(ranks):
    first, second = (rank["soup"] for rank in ranks)
    if "refusal" in ranks[0]:
        assert "awa-average" in first
        return
    assert_same_state(first["state"], second["state"])
    assert_same_state(WAYS[0].load_from_checkpoint(first["checkpoint"]), first["state"])
    *runs, soup = second["losses"].values()
    assert (len(runs), soup < min(runs)) == (3, True)


def test_a_spawned_fit_hands_back_its_result(tmp_path):
    (parent,) = on_two_ranks("two_ranks.py", tmp_path, "ddp_spawn", starts_ranks=True)
    model, ours = alone(tmp_path, "race")
    torch.testing.assert_close(parent["race"]["state"], dict(model.state_dict()))
    assert parent["race"]["steps"] == ours.result.steps
