"""RecTools' SASRec, as a script for an interpreter of its own, because RecTools pins other versions.

It reads a folder with train.csv and later.csv, and after each round of epochs writes the top 10 from the
training rows and from the whole rows.
"""

import json
import sys
import time
from pathlib import Path

import pandas as pd
from pytorch_lightning import Trainer, seed_everything
from rectools.dataset import Dataset
from rectools.models import SASRecModel


def dataset(log: pd.DataFrame) -> Dataset:
    columns = {"user_id": log.user, "item_id": log.item, "weight": 1.0}
    return Dataset.construct(pd.DataFrame(columns | {"datetime": pd.to_datetime(log.time, unit="s")}))


def main() -> None:
    folder, settings = Path(sys.argv[1]), json.loads(sys.argv[2])
    rounds, epochs = settings.pop("rounds"), settings.pop("epochs")
    train, later = (pd.read_csv(folder / f"{name}.csv") for name in ("train", "later"))
    fitted, whole = dataset(train), dataset(pd.concat([train, later]))
    seed_everything(0, verbose=False)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    model, seconds = SASRecModel(get_trainer_func=lambda: Trainer(**quiet), **settings), 0.0
    for done in range(1, rounds + 1):
        started = time.perf_counter()
        model.fit_partial(fitted, epochs, epochs)
        seconds += time.perf_counter() - started
        tops = {}
        for name, rows in (("validation", fitted), ("test", whole)):
            found = model.recommend(train.user.unique(), rows, 10, filter_viewed=True)
            tops[name] = found.groupby("user_id").item_id.agg(list).to_dict()
        print(json.dumps({"epochs": done * epochs, "seconds": seconds, **tops}), flush=True)


if __name__ == "__main__":
    main()
