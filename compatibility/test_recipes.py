"""docs/recipes.md on the real libraries. With -s, each recipe prints its scores."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from recipes import Recipe, code_by_heading, noisy_digits
from sklearn.metrics import f1_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

pytestmark = pytest.mark.filterwarnings("error::awa_torch.AwaWarning")


def test_every_recipe_is_run():
    tested = {case.heading for name, case in globals().items() if name.startswith("Test")}
    assert tested == set(code_by_heading())


class CharacterModel(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.tokens, self.places = nn.Embedding(128, width), nn.Embedding(16, width)
        self.block = nn.TransformerEncoderLayer(width, 2, 2 * width, batch_first=True, norm_first=True)
        self.head = nn.Linear(width, 128, bias=False)
        self.head.weight = self.tokens.weight
        nn.init.normal_(self.tokens.weight, std=0.1)

    def forward(self, inputs, targets):
        mask = nn.Transformer.generate_square_subsequent_mask(16)
        logits = self.head(self.block(self.tokens(inputs) + self.places.weight, mask, is_causal=True))
        return logits, nn.functional.cross_entropy(logits.flatten(0, 1), targets.flatten())


class TestNanoGPT(Recipe):
    heading, mode, rival = "A nanoGPT-style script", "min", "best"

    def given(self):
        from pydoc_data.topics import topics

        text = torch.tensor(list(" ".join(topics["specialnames"].split()).encode("ascii", "ignore")))
        splits, model, best = {"train": text[:20_000], "val": text[20_000:30_000]}, CharacterModel(), []
        optimizer = torch.optim.AdamW(model.parameters(), 0.01)

        def get_batch(split):
            rows = torch.randint(len(splits[split]) - 17, (32, 1)) + torch.arange(16)
            return splits[split][rows], splits[split][rows + 1]

        def train_step(step):
            optimizer.zero_grad()
            model.train()(*get_batch("train"))[1].backward()
            optimizer.step()
            if step % 50 == 49:
                best.append(self.loss(model, get_batch))
                if best[-1] == min(best):
                    torch.save({"model": model.state_dict()}, "ckpt.pt")

        return {"model": model, "get_batch": get_batch, "train_step": train_step, "max_iters": 400}

    @torch.no_grad()
    def loss(self, model, get_batch):
        return np.mean([model.eval()(*get_batch("val"))[1].item() for _ in range(20)])

    def score_saved(self, names, path="averaged.pt"):
        (model := CharacterModel()).load_state_dict(torch.load(path)["model"])
        torch.manual_seed(0)
        return self.loss(model, names["get_batch"])

    def score_librarys_own(self, names):
        return self.score_saved(names, "ckpt.pt")


class CartPole(Recipe):
    mode, env_id, episodes = "max", "CartPole-v1", 4

    def environment(self, seed):
        from stable_baselines3.common.env_util import make_vec_env

        return make_vec_env(self.env_id, seed=seed)

    def mean_return(self, agent, environment):
        from stable_baselines3.common.evaluation import evaluate_policy

        return evaluate_policy(agent, environment, self.episodes)[0]

    def keeping_the_best(self, environment, timesteps, **options):
        from stable_baselines3.common.callbacks import EvalCallback

        options |= {"n_eval_episodes": self.episodes, "eval_freq": timesteps // 4, "verbose": 0}
        callback = EvalCallback(environment, best_model_save_path="best", **options)
        return {
            "callback": callback,
            "timesteps": timesteps,
            "env_id": self.env_id,
            "episodes": self.episodes,
        }


@pytest.mark.library("stable-baselines3")
class TestDQN(CartPole):
    heading, rival = "Stable-Baselines3: DQN", "best"

    def given(self):
        from stable_baselines3 import DQN

        schedule = {"learning_starts": 500, "train_freq": 128, "gradient_steps": 48}
        schedule |= {"target_update_interval": 10, "exploration_fraction": 0.3}
        agent = DQN("MlpPolicy", self.env_id, 2e-3, batch_size=64, seed=0, **schedule)
        return {"agent": agent} | self.keeping_the_best(self.environment(2), 6000)

    def score_saved(self, names, path="averaged"):
        return self.mean_return(names["DQN"].load(path), self.environment(1))

    def score_librarys_own(self, names):
        return self.score_saved(names, "best/best_model")


@pytest.mark.library("stable-baselines3")
class TestPPO(CartPole):
    heading = "Stable-Baselines3: PPO with VecNormalize"

    def given(self):
        from stable_baselines3 import PPO
        from stable_baselines3.common.callbacks import CheckpointCallback
        from stable_baselines3.common.vec_env import VecNormalize

        env = VecNormalize(self.environment(0))
        agent = PPO("MlpPolicy", env, n_steps=256, n_epochs=4, seed=0)
        held_out = VecNormalize(self.environment(2), training=False)
        saver = CheckpointCallback(1, "best", save_vecnormalize=True)
        return {"agent": agent, "env": env} | self.keeping_the_best(
            held_out, 2560, callback_on_new_best=saver
        )

    def score_saved(self, names, path="averaged", normaliser="averaged-normaliser.pkl"):
        env = names["VecNormalize"].load(normaliser, self.environment(1))
        env.training = env.norm_reward = False
        return self.mean_return(type(names["agent"]).load(path), env)

    def score_librarys_own(self, names):
        newest = max(Path("best").glob("*.pkl"), key=lambda path: int(path.stem.split("_")[-2]))
        return self.score_saved(names, "best/best_model", newest)


@pytest.mark.library("diffusers")
class TestDiffusers(Recipe):
    heading, mode, rival = "diffusers", "min", "ema"

    def given(self):
        from diffusers import DDPMScheduler, EMAModel, UNet2DModel

        blocks = {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2}
        sizes = {"block_out_channels": (8, 16), "layers_per_block": 1, "norm_num_groups": 4}
        unet, scheduler = UNet2DModel(8, 1, 1, **blocks, **sizes), DDPMScheduler(100)
        ema, optimizer = EMAModel(unet.parameters()), torch.optim.AdamW(unet.parameters(), 0.005)
        train, _, val, _ = (torch.tensor(array) for array in noisy_digits())

        def denoising_loss(unet, images):
            noise, timesteps = torch.randn_like(images), torch.randint(100, (len(images),))
            predicted = unet(scheduler.add_noise(images, noise, timesteps), timesteps).sample
            return nn.functional.mse_loss(predicted, noise)

        def train_step(images):
            optimizer.zero_grad()
            denoising_loss(unet, images).backward()
            optimizer.step()
            ema.step(unet.parameters())

        return {
            "unet": unet,
            "scheduler": scheduler,
            "ema": ema,
            "denoising_loss": denoising_loss,
            "train_step": train_step,
            "train_loader": DataLoader(2 * train.view(-1, 1, 8, 8) - 1, 8, shuffle=True),
            "val_loader": DataLoader(2 * val[:256].view(-1, 1, 8, 8) - 1, 32),
        }

    @torch.no_grad()
    def loss(self, unet, names):
        torch.manual_seed(0)
        return np.mean(
            [names["denoising_loss"](unet.eval(), images).item() for images in names["val_loader"]]
        )

    def score_saved(self, names):
        pipeline = names["DDPMPipeline"].from_pretrained("averaged")
        images = pipeline(2, num_inference_steps=5, output_type="np").images
        assert images.shape == (2, 8, 8, 1)
        assert images.std() > 0
        return self.loss(pipeline.unet, names)

    def score_librarys_own(self, names):
        names["ema"].copy_to(names["unet"].parameters())
        return self.loss(names["unet"], names)


DETECTOR = """
nc: 2
backbone:
  - [-1, 1, Conv, [8, 3, 2]]
  - [-1, 1, Conv, [16, 3, 2]]
  - [-1, 1, Conv, [32, 3, 2]]
  - [-1, 1, C2f, [32, True]]
head:
  - [[3], 1, Detect, [nc]]
"""


def draw_boxes(folder, images, generator):
    """One red or green rectangle on noise."""
    from PIL import Image

    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
    for number in range(images):
        pixels, colour = generator.integers(120, size=(64, 64, 3), dtype="uint8"), generator.integers(2)
        (left, top), (width, height) = generator.integers(32, size=2), generator.integers(16, 32, size=2)
        pixels[top : top + height, left : left + width, colour] += 130
        Image.fromarray(pixels).save(folder / "images" / f"{number}.png")
        box = np.array([left + width / 2, top + height / 2, width, height]) / 64
        (folder / "labels" / f"{number}.txt").write_text(" ".join(map(str, [colour, *box])))


@pytest.mark.library("ultralytics")
class TestUltralytics(Recipe):
    heading, mode, rival = "ultralytics", "max", "best"

    @pytest.fixture(autouse=True)
    def _offline(self, tmp_path, monkeypatch):
        for name, value in {
            "OFFLINE": "1",
            "AUTOINSTALL": "0",
            "VERBOSE": "0",
            "CONFIG_DIR": tmp_path,
        }.items():
            monkeypatch.setenv(f"YOLO_{name}", str(value))
        from ultralytics import utils

        assert not utils.ONLINE
        utils.SETTINGS.update(sync=False, runs_dir=str(tmp_path / "runs"))
        (utils.USER_CONFIG_DIR / "Arial.ttf").touch()  # or it is downloaded, though nothing is drawn

    def given(self):
        from ultralytics import YOLO

        generator = np.random.default_rng(0)
        draw_boxes(Path("train"), 128, generator)
        draw_boxes(Path("val"), 32, generator)
        Path("boxes.yaml").write_text(f"{{path: {Path.cwd()}, train: train, val: val, names: [red, green]}}")
        Path("detector.yaml").write_text(DETECTOR)
        options = {"epochs": 10, "imgsz": 64, "batch": 8, "nbs": 8, "optimizer": "AdamW", "lr0": 0.005}
        options |= {"warmup_epochs": 0, "mosaic": 0, "workers": 0, "plots": False, "amp": False}
        return {"yolo": YOLO("detector.yaml", task="detect"), "data": "boxes.yaml", "options": options}

    def score_saved(self, names, path="averaged.pt"):
        saved = names["YOLO"](path)
        assert len(saved.predict("val/images/0.png", conf=0.01)[0].boxes)
        return names["YOLO"](path).val(data="boxes.yaml", plots=False).box.map

    def score_librarys_own(self, names):
        return self.score_saved(names, names["yolo"].trainer.best)


def classifier():
    return nn.Sequential(nn.Linear(64, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 10))


@pytest.mark.library("pytorch-ignite")
class TestIgnite(Recipe):
    heading, mode, rival = "Ignite", "max", "ema"

    def given(self):
        from ignite.engine import create_supervised_trainer
        from ignite.handlers import EMAHandler
        from ignite.metrics import Fbeta, Loss

        model, loss, arrays = classifier(), nn.CrossEntropyLoss(), list(map(torch.tensor, noisy_digits()))
        trainer = create_supervised_trainer(model, torch.optim.Adam(model.parameters(), 0.01), loss)
        (ema := EMAHandler(model, 0.02)).attach(trainer)
        return {
            "model": model,
            "trainer": trainer,
            "ema": ema,
            "metrics": {"f1": Fbeta(1), "loss": Loss(loss)},
            "train_loader": DataLoader(TensorDataset(*arrays[:2]), 32, shuffle=True),
            "val_loader": DataLoader(TensorDataset(*arrays[2:]), 128),
            "epochs": 12,
        }

    def f1(self, model, names):
        evaluator = names["create_supervised_evaluator"](model, names["metrics"])
        return evaluator.run(names["val_loader"]).metrics["f1"]

    def score_saved(self, names):
        (path,), model = Path("averaged").iterdir(), classifier()
        names["Checkpoint"].load_objects({"model": model}, path)
        return self.f1(model, names)

    def score_librarys_own(self, names):
        return self.f1(names["ema_model"], names)


@pytest.mark.library("skorch")
class TestSkorch(Recipe):
    heading, mode, rival = "skorch", "max", "best"

    def net(self, **options):
        from skorch import NeuralNetClassifier

        options |= {"optimizer": torch.optim.Adam, "max_epochs": 12, "batch_size": 32, "verbose": 0}
        return NeuralNetClassifier(classifier(), criterion=nn.CrossEntropyLoss, **options)

    def given(self):
        from skorch.callbacks import Checkpoint
        from skorch.dataset import Dataset
        from skorch.helper import predefined_split

        names = dict(zip(("x_train", "y_train", "x_val", "y_val"), noisy_digits(), strict=True))
        split = predefined_split(Dataset(names["x_val"], names["y_val"]))
        saver = Checkpoint("valid_acc_best", dirname="best", f_pickle="net.pkl")  # pickles while it trains
        return names | {"net": self.net(callbacks=[saver], train_split=split, iterator_train__shuffle=True)}

    def f1(self, net, names):
        return f1_score(names["y_val"], net.predict(names["x_val"]), average="macro")

    def score_saved(self, names):
        (net := self.net().initialize()).load_params(f_params="averaged.pt")
        assert self.f1(pickle.loads(pickle.dumps(names["net"])), names) == self.f1(net, names)
        return self.f1(net, names)

    def score_librarys_own(self, names):
        return self.f1(pickle.loads(Path("best/net.pkl").read_bytes()), names)


@pytest.mark.library("keras")
class TestKeras(Recipe):
    heading, mode, rival = "Keras 3 on torch", "min", "best"

    @pytest.fixture(autouse=True)
    def _on_torch(self, tmp_path, monkeypatch):
        monkeypatch.setenv("KERAS_BACKEND", "torch")
        monkeypatch.setenv("KERAS_HOME", str(tmp_path))

    def given(self):
        import keras
        from keras import layers

        keras.utils.set_random_seed(0)
        hidden = [
            layers.Dense(128),
            layers.BatchNormalization(momentum=0.9),
            layers.ReLU(),
            layers.Dropout(0.1),
        ]
        model = keras.Sequential([keras.Input((64,)), *hidden, layers.Dense(10, "softmax")])
        model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy", metrics=["accuracy"])
        names = dict(zip(("x_train", "y_train", "x_val", "y_val"), noisy_digits(), strict=True))
        saver = keras.callbacks.ModelCheckpoint("best.keras", save_best_only=True)
        return names | {"model": model, "callbacks": [saver], "epochs": 6}

    def score_saved(self, names, path="averaged.keras"):
        model = names["keras"].saving.load_model(path)
        assert (model.predict(names["x_val"], verbose=0).argmax(1) == names["y_val"]).mean() > 0.8
        return model.evaluate(names["x_val"], names["y_val"], verbose=0)[0]

    def score_librarys_own(self, names):
        return self.score_saved(names, "best.keras")
