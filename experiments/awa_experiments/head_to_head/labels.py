"""The names under which results are stored."""

SEARCH, RACE, TOURNAMENT, PAPER = "search", "race", "tournament", "online-to-batch"
FINAL, LAST_QUARTER, TOP_5, SOUP = "final iterate", "last quarter", "top 5", "greedy soup"
EARLY_STOPPING, STOPPED_ON_AVERAGE = "early stopping", "stopping on the average"
BEST_CHECKPOINT = "best checkpoint"
WITHOUT_RIVALS = "search without rivals"
NEWEST, BEST, LAST_5, BEST_5 = "newest", "best", "last 5", "best 5"  # of existing checkpoints
SOUP_OF_TRIALS, UNIFORM_SOUP = "soup", "uniform soup"  # of a sweep
BEST_TRIAL, BEST_OF_ALL = "best trial", "best checkpoint of any trial"
AVERAGE_CAUGHT_UP = "the average matched early stopping"
# Only in stored results of earlier releases.
ALSO_TRAINED, WITHOUT_LINE = ", also trained on the held-out data", "search without its line"

# A run has two tables of test figures. "losses" is the error of a classifier that was chosen by accuracy.
BY_LOSS, AS_REPORTED = "by_loss", "losses"


def sized(label: str, examples: int) -> str:
    return f"{label} @ {examples}"
