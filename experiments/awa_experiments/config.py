"""What awa-compare can be told. The defaults are the offline demo."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

_PRETRAINED = {
    "minilm": "sentence-transformers/all-MiniLM-L6-v2",
    "distilgpt2_lora": "distilbert/distilgpt2",
    "pretrained_resnet18": "hf-hub:timm/resnet18.a1_in1k",
}
# The models that the Trainer of transformers fine-tunes, each with its data.
_TOKENISED = {"minilm": "reviews", "distilgpt2_lora": "passages"}


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


@dataclass
class Data:
    """The examples, and how they are split.

    Args:
        name: The data set.
        folder: Where its files are, or are downloaded to. By default Debian's folder if there is one, else ./data.
        download: Let torchvision fetch what is missing.
        holdout: Training examples set aside to score on. With 0, online_to_batch scores on the training stream.
        train: At most this many training examples.
        test: At most this many test examples.
        label_noise: The share of training and held-out labels redrawn at random.
        development: Measure on a sixth of the training data instead of the test set, for choosing settings.
    """

    name: Literal["digits", "fashion_mnist", "cifar10", "text", "diamonds", "reviews", "passages"] = "digits"
    folder: str | None = None
    download: bool = True
    holdout: int = 300
    train: int | None = None
    test: int | None = None
    label_noise: float = 0.0
    development: bool = False

    def __post_init__(self) -> None:
        _require(self.holdout >= 0, "data.holdout must be at least 0.")
        _require(self.train is None or self.train > 0, "data.train must be at least 1.")
        _require(self.test is None or self.test > 0, "data.test must be at least 1.")
        _require(0 <= self.label_noise <= 1, "data.label_noise must lie between 0 and 1.")
        _require(
            not self.label_noise or (self.is_classification and self.name != "reviews"),
            f"data.label_noise does not apply to {self.name}.",
        )

    @property
    def is_classification(self) -> bool:
        return self.name not in ("text", "diamonds", "passages")


@dataclass
class Training:
    """The model and its optimisation.

    Args:
        model: The architecture. "minilm" and "distilgpt2_lora" are pretrained too, and train under transformers.
        steps: Optimizer steps. None makes one pass over the data.
        batch_size: Examples in each step.
        optimizer: SGD or AdamW.
        learning_rate: The rate at the start.
        momentum: For SGD.
        weight_decay: As the optimizer defines it.
        schedule: "cosine" and "linear" decay to 0; "cooldown" does so linearly over the last fifth; "spike" is
            constant but 12 times higher from 85% to 86% of the run.
        clip_norm: Clip the gradient's norm to this.
        augment: Flip and shift images at random.
        accelerator: As for Lightning's Trainer.
        bf16: Fine-tune in mixed precision. Other models ignore it.
        pretrained: Other weights for a pretrained model, as its library names them.
    """

    model: Literal[
        "linear", "mlp", "cnn", "resnet18", "transformer", "pretrained_resnet18", "minilm", "distilgpt2_lora"
    ] = "mlp"
    steps: int | None = 600
    batch_size: int = 16
    optimizer: Literal["sgd", "adamw"] = "sgd"
    learning_rate: float = 0.1
    momentum: float = 0.9
    weight_decay: float = 0.0
    schedule: Literal["constant", "cosine", "linear", "cooldown", "spike"] = "constant"
    clip_norm: float | None = 10.0
    augment: bool = False
    accelerator: str = "auto"
    bf16: bool = False
    pretrained: str | None = None

    def __post_init__(self) -> None:
        _require(self.steps is None or self.steps > 0, "training.steps must be at least 1.")
        _require(self.batch_size > 0, "training.batch_size must be at least 1.")
        _require(self.learning_rate > 0, "training.learning_rate must be positive.")

    @property
    def is_pretrained(self) -> bool:
        return self.model in _PRETRAINED

    @property
    def source(self) -> str | None:
        return self.pretrained or _PRETRAINED.get(self.model)

    @property
    def reads_tokens(self) -> bool:
        return self.model in _TOKENISED


@dataclass
class Peers:
    """The head-to-head benchmark.

    Args:
        enabled: Measure the search against early stopping, EMA, soups and the other peers.
        holdout_sizes: Smaller held-out sets to repeat the choice with.
        schedule_free_rate: The learning rate of schedule-free SGD. None leaves that peer out.
        cooldown: Add a run whose rate decays to 0 over its last fifth.
        validations: How often to validate during training, for early stopping.
        rates: A pretrained model runs a sweep, with a trial at each of these. By default, only training.learning_rate.
    """

    enabled: bool = False
    holdout_sizes: list[int] = field(default_factory=lambda: [1000])
    schedule_free_rate: float | None = None
    cooldown: bool = False
    validations: int = 20
    rates: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        _require(self.validations > 0, "peers.validations must be at least 1.")
        _require(all(rate > 0 for rate in self.rates), "peers.rates must be positive.")


@dataclass
class Config:
    """Train over several seeds, and compare the final iterate, the uniform average, `method`, the search and the race.

    Args:
        name: Names the results, and their folder under `output`.
        output: Where results go. Finished seeds found there with the same settings are not run again.
        seeds: One training run for each.
        method: The adaptive method.
        max_snapshots: As for the callback.
        threads: CPU threads for torch. None leaves its default.
    """

    name: str = "digits"
    output: str = "runs"
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2, 3, 4])
    method: Literal["online_to_batch", "bern", "peel", "search", "race"] = "online_to_batch"
    max_snapshots: int = 32
    threads: int | None = 1
    data: Data = field(default_factory=Data)
    training: Training = field(default_factory=Training)
    peers: Peers = field(default_factory=Peers)

    def __post_init__(self) -> None:
        _require(
            self.name.strip(". ") != "" and not {"/", "\\"} & set(self.name), "name must be a folder's name."
        )
        _require(0 < len(self.seeds) == len(set(self.seeds)), "seeds must be a list of different numbers.")
        _require(min(self.seeds) >= 0, "seeds must be at least 0.")
        _require(self.threads is None or self.threads > 0, "threads must be at least 1.")
        _require(
            self.data.is_classification or self.method in ("search", "race"),
            f"The loss on {self.data.name} is unbounded; use method: search or race.",
        )
        _require(
            self.data.holdout > 0 or not self.peers.enabled,
            "The peers need held-out data; raise data.holdout.",
        )
        _require(
            not self.peers.rates or (self.training.is_pretrained and self.peers.enabled),
            "peers.rates is for a pretrained model, with peers.enabled.",
        )
        for model, data in _TOKENISED.items():
            if self.data.name == data or self.training.model == model:
                recipe = self.data.name, self.training.model, self.training.optimizer, self.peers.enabled
                _require(
                    recipe == (data, model, "adamw", True)
                    and self.training.schedule in ("constant", "cosine", "linear"),
                    f"{data} and {model} go together, with peers, adamw and a constant, cosine or linear schedule; "
                    "see the files in configs/head_to_head.",
                )

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Config":
        sections = {"data": Data, "training": Training, "peers": Peers}
        built = {name: _build(section, values[name], f"{name}.") for name, section in sections.items()}
        config: Config = _build(cls, values | built, "")
        return config


def _build(section: type, values: dict[str, Any] | None, prefix: str) -> Any:
    """jsonargparse lets null through for a setting of any type."""
    for setting in fields(section):
        missing = (values or {}).get(setting.name) is None and type(None) not in get_args(setting.type)
        _require(not missing, f"{prefix}{setting.name} cannot be null. Give it a value, or leave it out.")
    return section(**values or {})
