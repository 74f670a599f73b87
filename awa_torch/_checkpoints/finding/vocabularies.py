"""The token that each row of an embedding stands for, by the files that a tokenizer saves."""

import hashlib
import re
from pathlib import Path
from typing import Any

from awa_torch._storage.files.json_files import MOST_BYTES, read_json
from awa_torch._storage.files.pickles import blaming
from awa_torch._storage.files.text_files import read_text

# Later ones overrule earlier ones.
_LISTS = ("vocab.txt", "vocab.json", "added_tokens.json", "tokenizer_config.json", "tokenizer.json")
_SENTENCEPIECE = ("tokenizer.model", "spiece.model", "sentencepiece.bpe.model", "spm.model")
TOKENIZER_FILES = (*_LISTS, *_SENTENCEPIECE)


def _by_id(vocabulary: Any) -> dict[int, Any]:
    if isinstance(vocabulary, dict):
        return {number: token for token, number in vocabulary.items() if isinstance(number, int)}
    # A unigram model lists each token with its score.
    return dict(enumerate(token[0] if isinstance(token, list) else token for token in vocabulary))


def _tokens(path: Path, found: dict[str, Any]) -> dict[int, Any]:
    """What decides how a text is split is added to `found`."""
    name = path.name
    if name == "vocab.txt":
        return _by_id(re.split(r"\r?\n", read_text(path, MOST_BYTES).content.rstrip("\r\n")))
    content = read_json(path)
    if name == "tokenizer_config.json":
        return {int(n): token["content"] for n, token in content.get("added_tokens_decoder", {}).items()}
    if name == "tokenizer.json":
        found |= {part: content[part] for part in ("normalizer", "pre_tokenizer") if part in content}
        added = {token["id"]: token["content"] for token in content.get("added_tokens", [])}
        return _by_id(content.get("model", {}).get("vocab", [])) | added
    return _by_id(content)


def tokenizer_in(folder: Path) -> dict[str, Any]:
    """Its 'token' of each id, and a 'sentencepiece checksum', as far as the folder has them."""
    found: dict[str, Any] = {}
    for name in TOKENIZER_FILES:
        if (path := folder / name).is_file():
            with blaming(path):
                if name in _SENTENCEPIECE:
                    found["sentencepiece checksum"] = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
                elif tokens := _tokens(path, found):
                    found.setdefault("token", {}).update(tokens)
    return found
