"""Whether a lower or a higher value of a metric is better."""

import math
import re
from typing import Literal, TypeAlias

Mode: TypeAlias = Literal["min", "max"]

# Each of these must match a whole word of the name.
_LOSS = re.compile(r"(val|valid|eval|test|log|b?ce|mse|mae|l[12]|kl|nll|dice|focal|recon|total)?loss(es)?\d*")
_LOWER = re.compile(r"err(or)?s?\d*|perplexity|ppl|r?mse|s?mape|mae|[wc]er|nll|fid|ce|bp[cd]|ece|brier|lpips")
_ACCURACY = re.compile(r"acc(uracy)?\d*")
# Higher is better, and they may be given in percent.
SHARES = re.compile(
    rf"{_ACCURACY.pattern}|f1|auc|auroc|m?iou|dice|(sacre)?bleu|rouge\w*|m?ap\d*|precision|recall|match"
)
_HIGHER = re.compile(r"rewards?|returns?|psnr|ssim|r2|pearson\w*|spearman\w*|correlation|ndcg|mrr|likelihood")
_NEGATION = re.compile(r"neg(ative)?")
# A metric's spread, change or inverse need not point as the metric does.
_DERIVED = re.compile(r"std|var|delta|diff|gap|drop|inv|inverse|minus")
# After the word "loss", these make it something else too.
_OF_A_LOSS = re.compile(rf"{_DERIVED.pattern}|ratio|gain|improvement|reduction|scale|weight")
# These say where or how a metric was measured, and leave its direction as it is.
_NEUTRAL = re.compile(
    r"val|valid|validation|eval|evaluation|dev|test|train|training|holdout|dataset|dataloader|idx|awa|ema|best"
    r"|epoch|step|metrics?|scores?|rate|percent|mean|avg|average|macro|micro|weighted|balanced|overall|total"
    r"|top\d*|at|k|\d+|binary|multiclass|multilabel|class|exact|abs|absolute|squared|root|log|roc|cosine"
    r"|word|char|token|pixel|image|bbox|box|b|mask|segm|coco|episode"
)
_POINTING = (_LOSS, _LOWER, SHARES, _HIGHER, _NEGATION, _DERIVED)


def words(name: object) -> list[str]:
    """
    >>> words("val/BinaryF1_EMAScore")
    ['val', 'binary', 'f1', 'ema', 'score']
    """
    parts = re.findall(r"[A-Z]+\d*(?![a-z])|[A-Z]?[^\W_A-Z]+", str(name))
    return [part.casefold() for part in parts]


def has_word(name: str, pattern: re.Pattern[str]) -> bool:
    """Capitals may start a word, as in "valLoss", or not, as in "mIoU"."""
    return any(map(pattern.fullmatch, [*words(name), *re.findall(r"[a-z0-9]+", name.casefold())]))


def names_a_loss(name: str) -> bool:
    """Also of "dice_loss" and the like, which are made from a metric that points the other way."""
    ending = name.casefold().rpartition("loss")[2]
    return has_word(name, _LOSS) and not has_word(name, _ACCURACY) and not has_word(ending, _OF_A_LOSS)


def hints_at_a_direction(name: str) -> bool:
    return any(has_word(name, pattern) for pattern in _POINTING)


def knows_every_word(name: str) -> bool:
    """One unknown word can turn a metric round, as in "false_match_rate"."""

    def is_known(word: str) -> bool:
        return any(pattern.fullmatch(word) for pattern in (_NEUTRAL, *_POINTING))

    parts = re.findall(r"[^\W_]+", name)
    return all(is_known(part.casefold()) or all(map(is_known, words(part))) for part in parts)


def _mode_without_negation(name: str) -> Mode | None:
    if names_a_loss(name):
        return "min"
    lower = has_word(name, _LOWER) or has_word(name, _LOSS)
    higher = has_word(name, SHARES) or has_word(name, _HIGHER)
    if lower == higher or has_word(name, _DERIVED):
        return None
    return "min" if lower else "max"


def leaning(name: str) -> Mode | None:
    """The way in which the known words of a name point. That is enough to doubt a direction, and not to set one."""
    mode, parts = _mode_without_negation(name), words(name)
    negations = [place for place, word in enumerate(parts) if _NEGATION.fullmatch(word)]
    if mode is None or not negations:
        return mode
    negated = "_".join(parts[negations[0] + 1 :])
    # "neg_loss", "neg_recall" and "mse_neg" may as well be measured on the negative examples.
    of_negatives = has_word(negated, SHARES) or (names_a_loss(negated) and not negated.startswith("log"))
    if of_negatives or len(negations) > 1 or _mode_without_negation(negated) is None:
        return None
    return "max" if mode == "min" else "min"


def mode_of(name: str) -> Mode | None:
    """The direction of a metric, where its name leaves no doubt.

    >>> [mode_of(name) for name in ("val_gloss_loss", "val_neg_mse", "val_gloss_acc", "sharpness")]
    ['min', 'max', None, None]
    """
    mode = leaning(name)
    return mode if knows_every_word(name) or (mode == "min" and names_a_loss(name)) else None


def is_loss(name: str) -> bool:
    return names_a_loss(name) and mode_of(name) == "min"


def is_better(value: float, other: float, mode: Mode) -> bool:
    """By more than the rounding of float32. NaN is neither better nor worse."""
    return (other - value if mode == "min" else value - other) > 1e-6 * min(abs(value), abs(other))


def is_tie(value: float, other: float) -> bool:
    return math.isclose(value, other, rel_tol=1e-6)
