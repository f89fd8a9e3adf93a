"""Read neighbour files, each recognised by its content.

Nothing is allocated on the word of a header, so memory and time follow the size of the file.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._support import files
from .._support.checks import warn
from .._support.memory import require_memory
from .._support.types import FilePath, Label
from . import binary

MOST_BYTES = 128 * 2**20
_MEMORY_PER_CHARACTER = 200.0  # bytes; the worst file found took 165


class _Word(NamedTuple):
    text: str
    line: int

    def error(self, problem: str) -> ValueError:
        return ValueError(f"line {self.line}: {problem}")

    def count(self, meaning: str) -> int:
        """A whole number from 0. R writes 100000 as 1e+05, and NumPy 3 as 3.0."""
        if len(self.text) < 19 and self.text.isdecimal():
            return int(self.text)
        value = self.number(meaning)
        if not (0 <= value < 1e18 and value % 1 == 0):
            raise self.error(f"expected {meaning}, a whole number, but found {self.text[:40]!r}.")
        return int(value)

    def number(self, meaning: str) -> float:
        try:
            return float(self.text)
        except ValueError:
            raise self.error(f"expected {meaning}, but found {self.text[:40]!r}.") from None


_Lines = list[tuple[int, str]]


@dataclass
class _Listing:
    """Nodes, and links from a node's position to a word that names its neighbour."""

    nodes: list[_Word] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)
    targets: list[_Word] = field(default_factory=list)
    weights: list[float] | None = None

    def resolve(self, keys: Sequence[Label], key_of: Any) -> sparse.coo_array:
        """The adjacency, given each node's key and the way from a neighbour's word to a key."""
        position_of: dict[Any, int] = {}
        for position, (key, node) in enumerate(zip(keys, self.nodes, strict=True)):
            if position_of.setdefault(key, position) != position:
                raise node.error(f"node {node.text!r} is listed twice.")
        links: dict[tuple[int, int], float] = {}
        for k, (source, word) in enumerate(zip(self.sources, self.targets, strict=True)):
            target = position_of.get(key_of(word))
            if target is None:
                raise word.error(f"the neighbour {word.text[:40]!r} is not a node of the graph.")
            weight = 1.0 if self.weights is None else self.weights[k]
            if target == source and weight:
                raise word.error(f"node {self.nodes[source].text!r} is its own neighbour.")
            if not 0 <= weight < np.inf or links.setdefault((source, target), weight) != weight:
                raise word.error(f"the weight {weight:g} is negative, or contradicts another.")
        pairs = np.array(list(links), np.intp).reshape(-1, 2).T
        return sparse.coo_array((np.array(list(links.values())), pairs), (len(keys), len(keys)))


def read(
    path: FilePath, weights: bool, encoding: str | None
) -> tuple[sparse.coo_array, Sequence[Label]]:
    """The directed links of a file, and its ids."""
    name = os.fspath(path)
    data = files.gunzip(files.read_bytes(path, MOST_BYTES), MOST_BYTES, name)
    is_binary = binary.is_binary(data)
    text = "" if is_binary else files.decode(data, encoding, name)
    size = len(data) / 4 if is_binary else len(text)
    require_memory(_MEMORY_PER_CHARACTER * size, name, "Use Graph.from_adjacency.")
    try:
        return binary.read(data) if is_binary else _parse_text(text, weights)
    except ValueError as error:
        raise ValueError(f"{name}, {abridged(error)}") from None


def _parse_text(text: str, weights: bool) -> tuple[sparse.coo_array, Sequence[Label]]:
    """A # after a record starts a comment, unless the file makes sense with it: names have it."""
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = [(k, bare) for k, line in numbered if (bare := line.strip()) and bare[0] != "#"]
    if any("#" in line for _, line in lines):
        with contextlib.suppress(ValueError):
            return _parse(lines, weights)
        lines = [(k, re.split(r"(?<=[\s\d])#", line, maxsplit=1)[0].strip()) for k, line in lines]
    return _parse(lines, weights)


def abridged(error: Exception) -> str:
    """The message, which a damaged file's endless id must not flood."""
    text = str(error)
    return text if len(text) < 350 else f"{text[:170]} ... {text[-170:]}"


def _parse(lines: _Lines, weights: bool) -> tuple[sparse.coo_array, Sequence[Label]]:
    if not lines:
        raise ValueError("line 1: the file is empty.")
    if any(re.search(r"\b(adj|num) *(=|<-)|^list *\(", line.expandtabs(1)) for _, line in lines):
        return _geobugs(lines)
    header, body = list(_words(lines[:1])), lines[1:]
    size = header[_has_flag(header)]
    n = size.count("the number of nodes of an INLA, GAL, GWT or BayesX file")
    widths = [len(line.split()) for _, line in body]
    if n == 0 or n > sum(widths) + 1000:
        raise size.error(f"the header promises {n:,} nodes, which this file cannot hold.")
    if set(widths) == {3} and (len(header) > 1 or any(s.split()[1] != "1" for _, s in body)):
        return _gwt(body, size, n, weights)
    if len(header) > 1 and size is header[0]:  # INLA reads words, whatever the lines
        return _inla(_records(_words([(size.line, lines[0][1].split(None, 1)[1]), *body]), size, n))
    if len(header) == 1 and len(body) > 1 and widths[1] == 1 and not _is_record(body[0][1]):
        return _bayesx(body, size, n)
    listing = _records(_words(body), size, n)
    # A GAL record has its neighbours on the next line.
    links = zip(listing.sources[:1], listing.targets, strict=False)
    wrapped = any(listing.nodes[source].line < word.line for source, word in links)
    if len(header) == 1 and not wrapped and all(_is_number(node.text) for node in listing.nodes):
        return _inla(listing)
    names = [node.text for node in listing.nodes]
    return listing.resolve(names, lambda word: word.text), _ids(names)


def _has_flag(header: list[_Word]) -> bool:
    """Whether a header is GeoDa's: 0 or 1, the number of nodes, and perhaps a file and a key."""
    words = [word.text for word in header]
    if len(words) < 2 or words[0] not in ("0", "1"):
        return False
    named = not all(map(_is_number, words[2:]))
    return words[0] == "0" or named or (len(words) == 2 and words[1] not in ("0", "1"))


def _is_number(text: str) -> bool:
    return re.fullmatch(r"\d+(\.0*)?([eE]\+?\d+)?", text) is not None


def _is_record(line: str) -> bool:
    """Whether a line starts with an id and a count, unlike a BayesX name."""
    return len(words := line.split()) > 1 and _is_number(words[1])


def _ids(names: list[str]) -> Sequence[Label]:
    """Integers, unless that would lose something, such as a leading zero."""
    plain = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names)
    return [int(name) for name in names] if plain else list(names)


def _words(lines: _Lines) -> Iterator[_Word]:
    return (_Word(text, number) for number, line in lines for text in line.split())


def _next(items: Iterator[Any], last: _Word, missing: str) -> Any:
    item = next(items, None)
    if item is None:
        raise last.error(f"the file ends here, without {missing}. Is it truncated?")
    return item


def _records(words: Iterator[_Word], size: _Word, n: int) -> _Listing:
    """n times: an id, a count, and that many neighbours."""
    listing, word = _Listing(), size
    for position in range(n):
        node = _next(words, word, f"node {position + 1} of {n}")
        word = _next(words, node, "a count of neighbours")
        listing.nodes.append(node)
        for _ in range(word.count("a count of neighbours")):
            word = _next(words, word, "all the neighbours of this node")
            listing.sources.append(position)
            listing.targets.append(word)
    for extra in words:
        raise extra.error(f"the header promises {n} nodes, but the file goes on.")
    return listing


def _inla(listing: _Listing) -> tuple[sparse.coo_array, Sequence[Label]]:
    numbers = [node.count("a node's number") for node in listing.nodes]
    matrix = listing.resolve(numbers, lambda word: word.count("a neighbour's number"))
    order = np.argsort(numbers)
    return sparse.coo_array(matrix.tocsr()[order][:, order]), sorted(numbers)


def _bayesx(body: _Lines, size: _Word, n: int) -> tuple[sparse.coo_array, Sequence[Label]]:
    """n times, on lines of their own: a name, a count, and positions from 0 (and any weights)."""
    listing, lines, word = _Listing(), iter(body), size
    weights = []
    for position in range(n):
        number, name = _next(lines, word, f"node {position + 1} of {n}")
        listing.nodes.append(_Word(name, number))
        number, text = _next(lines, listing.nodes[-1], "a count of neighbours")
        word = _Word(text, number)
        count = word.count("a count of neighbours")
        found: list[_Word] = []
        while len(found) < count:
            found += _words([_next(lines, word, "all the neighbours of this node")])
            word = found[-1]
        if len(found) not in (count, 2 * count):
            raise word.error(f"expected {count} neighbours, but found {len(found)}.")
        listing.sources += [position] * count
        listing.targets += found[:count]
        weights += [weight.number("a weight") for weight in found[count:]] or [1.0] * count
    for number, text in lines:
        raise _Word(text, number).error(f"the header promises {n} nodes, but the file goes on.")
    listing.weights = weights
    names = [node.text for node in listing.nodes]
    matrix = listing.resolve(list(range(n)), lambda word: word.count("a neighbour's position"))
    return matrix, _ids(names)


def _gwt(
    body: _Lines, size: _Word, n: int, weighted: bool
) -> tuple[sparse.coo_array, Sequence[Label]]:
    """A line for each link: from, to, and a weight or a distance."""
    words = list(_words(body))
    values = [word.number("a weight") for word in words[2::3]]
    nodes: dict[str, _Word] = {}
    for word in words[0::3] + words[1::3]:
        if nodes.setdefault(word.text, word) is word and len(nodes) > n:
            raise word.error(f"{word.text[:40]!r} is one node more than the header's {n}.")
    ids = _ids(list(nodes))
    first = 0 if 0 in ids else 1
    links = {(a.text, b.text) for a, b in zip(words[0::3], words[1::3], strict=True)}
    numbered = all(isinstance(label, int) and label < first + n for label in ids)
    if len(nodes) < n:
        if not numbered or any((b, a) not in links for a, b in links):
            raise words[-1].error(f"the file ends with {len(nodes)} of {n} nodes. Is it truncated?")
        message = f"{n - len(nodes)} of the {n} nodes are in no link, so they are islands."
        warn(message)
    # A file lists its nodes in the order of the map's rows, if it lists them all.
    sources = list(dict.fromkeys(word.text for word in words[0::3]))
    if numbered and len(sources) < n:
        if _ids(sources) != sorted(_ids(sources), key=lambda label: int(str(label))):
            warn("Some nodes have no line of their own, so the order of all is taken as sorted.")
        nodes = {str(k): _Word(str(k), size.line) for k in range(first, first + n)}
    position_of = {name: position for position, name in enumerate(nodes)}
    # Some programs list each node as its own nearest neighbour, at distance 0.
    kept = [k for k, v in enumerate(values) if v or words[3 * k].text != words[3 * k + 1].text]
    listing = _Listing(
        list(nodes.values()),
        [position_of[words[3 * k].text] for k in kept],
        [words[3 * k + 1] for k in kept],
        [values[k] for k in kept] if weighted else None,
    )
    return listing.resolve(list(nodes), lambda word: word.text), _ids(list(nodes))


def _r_vector(words: list[_Word]) -> list[_Word]:
    """As R's dput writes them, integers end in L, and a vector that is one short run is a range."""
    if len(words) == 1 and (run := re.fullmatch(r"([0-9]{1,2}):([0-9]{1,2})", words[0].text)):
        first, last = int(run[1]), int(run[2])
        step = 1 if first <= last else -1
        return [_Word(str(k), words[0].line) for k in range(first, last + step, step)]
    return [_Word(re.sub(r"(?<=\d)L$", "", word.text), word.line) for word in words]


def _geobugs(lines: _Lines) -> tuple[sparse.coo_array, Sequence[Label]]:
    """The vectors num, adj and perhaps weights, among any others of a BUGS data list."""
    words = [
        _Word(text, number)
        for number, line in lines
        for text in re.findall(r"<-|[=()]|[^\s,=()<\"']+", line.partition("#")[0])
    ]
    texts = [word.text for word in words]
    vectors: dict[str, list[_Word]] = {}
    for k, name in enumerate(texts):
        if name not in ("num", "adj", "weights"):
            continue
        start = k + 2
        while texts[start : start + 1] in (["structure"], ["as.integer"], ["as.numeric"]):
            start += 2
        if start < len(texts) and ":" in texts[start] and name not in vectors:
            vectors[name] = _r_vector(words[start : start + 1])
        elif texts[start : start + 2] == ["c", "("]:
            if name in vectors:
                raise words[k].error(f"{name} is given twice.")
            if ")" not in texts[start:]:
                raise words[-1].error(f"the file ends inside {name}. Is it truncated?")
            vectors[name] = _r_vector(words[start + 2 : texts.index(")", start)])
    if not vectors.get("num") or "adj" not in vectors:
        raise _Word("", lines[-1][0]).error("a GeoBUGS file needs num = c(...) and adj = c(...).")
    counts = [word.count("a count of neighbours") for word in vectors["num"]]
    for name, vector in vectors.items():
        if name != "num" and len(vector) != sum(counts):
            place = (vector or vectors["num"])[-1]
            raise place.error(f"{name} has {len(vector)} entries, but num sums to {sum(counts)}.")
    ids = list(range(1, len(counts) + 1))
    listing = _Listing(
        [_Word(str(label), word.line) for label, word in zip(ids, vectors["num"], strict=True)],
        np.repeat(np.arange(len(counts)), counts).tolist(),
        vectors["adj"],
        [word.number("a weight") for word in vectors["weights"]] if "weights" in vectors else None,
    )
    return listing.resolve(ids, lambda word: word.count("a neighbour's number")), ids
