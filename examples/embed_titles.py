"""Give each item of a catalogue a vector, by embedding its title with all-MiniLM-L6-v2.

    pip install huggingface_hub onnxruntime 'tokenizers>=1'
    python examples/embed_titles.py items.csv vectors.parquet
    lensq import --items vectors.parquet

items.csv needs the columns `item` and `title`. The model, about 90 MB, is downloaded on the first run.
"""

import sys

import numpy as np
import onnxruntime
import pyarrow as pa
from huggingface_hub import hf_hub_download
from pyarrow import csv, parquet
from tokenizers import Padding, Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
BATCH = 64


def embed(titles: list[str]) -> np.ndarray:
    """A row of 384 numbers for each title: the mean of its tokens' embeddings."""
    definition = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    definition.padding = Padding()
    tokenizer = definition.compile()
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    vectors = np.empty((len(titles), 384), np.float32)
    # Titles of one length need little padding.
    order = np.argsort([len(title) for title in titles])
    for start in range(0, len(titles), BATCH):
        batch = order[start : start + BATCH]
        encoded = tokenizer.encode_batch([titles[at] for at in batch])
        ids, mask = (
            np.array([each.ids for each in encoded]),
            np.array([each.attention_mask for each in encoded]),
        )
        tokens = model.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})[0]
        vectors[batch] = (tokens * mask[..., None]).sum(axis=1) / mask.sum(axis=1, keepdims=True)
    return vectors


if __name__ == "__main__":
    source, target = sys.argv[1:]
    as_text = csv.ConvertOptions(column_types={"item": pa.string(), "title": pa.string()})
    items = csv.read_csv(source, convert_options=as_text)
    vectors = embed(items["title"].to_pylist())
    parquet.write_table(pa.table({"item": items["item"], "vector": list(vectors)}), target)
