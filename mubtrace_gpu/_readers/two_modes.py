"""Tables whose two ends are different kinds of thing, such as users and films, with ids of each."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._backends.interface import Array
from .._backends.places import on_host
from .._backends.reductions import label_counts
from .._plurals import counted
from .errors import shown
from .graph import Records, loops_in
from .numbering import BATCH_ROWS
from .request import Request
from .tables.column_names import words_of

NO_SIDES = "whose nodes have distinct ids already; leave out bipartite=True"
# The words of a line may name the same things, as a user may be a customer.
_KINDS = (
    "user person people customer client author actor student member patient employee player voter "
    "reviewer buyer seller viewer reader donor director editor inventor visitor account profile",
    "item product movie film book isbn asin song track album game video anime joke recipe beer app "
    "paper article publication document doc post tweet page question course repo project patent",
    "group company firm business organization organisation team club board committee community "
    "store shop restaurant hotel venue school",
    "event session order basket transaction invoice meeting",
    "tag hashtag word term keyword topic genre category skill ingredient",
    "city country location place station airport",
    "gene protein",
    "drug compound chemical",
    "disease",
    "artist",
    "plant",
    "pollinator",
)
_KIND_OF = {word: kind for kind, words in enumerate(_KINDS) for word in words.split()}
# These say how one end is related to the other, or nothing, and not what kind of thing it is.
_RELATION = re.compile(
    r"friend|contact|neighbou?r|peer|partner|parent|child|father|mother|spouse|boss|manager|sibling"
    r"|ancestor|descendant|opponent|recipient|respondent|subordinate|ego|alter|other|next|first"
    r"|prev(?:ious)?|second|left|right|start|end|old|new|in|out|from|to|src|dst|dest|origin|head"
    r"|tail|ref|reference|citation|citing|cited|retweet|mention|duplicate|similar|dependency"
    r"|prerequisite|predecessor|successor|node|vertex|row|col|column|away|pickup|dropoff|pre|post"
    r"|upstream|downstream|follow\w*|sender|receiver|calle[re]|winner|loser|lender|borrower"
    r"|(?:im|ex)porter|supervisor|advis[eo]r|mentor|trust(?:ee|ed|[eo]r)|referrer|invite[red]"
)
# These are roles beside each other, but may be things beside another word, as in drug and target.
_ROLE_OR_THING = re.compile(r"source|target|destination|subject|object|match|link|reply|home|stop")
# These end roles such as trustee, but things such as listing and offer too.
_ROLE_ENDINGS = ("ed", "ing", "ee", "er", "or")
# Where both columns draw on one set of ids, the chance that this many rows lie beyond the other
# column's largest id is 2⁻¹⁰, and so, roughly, is that of the two other signs below.
_BEYOND_CHANCE = 10
_EXPECTED_LOOPS = 7


def with_sides(
    records: Records, names: Sequence[str], request: Request, *, in_comment: bool = False
) -> Records:
    """Return the edges with ids for each column if asked, or with a warning if they need them.

    The columns' names must differ in their stems, and not be two roles such as caller and callee.
    Two known kinds then suffice. For other words, the ids must look like two numberings too.
    """
    if request.bipartite:
        return separate_sides(records)
    if request.bipartite is False or len(names) < 2:
        return records
    stems = list(map(_stem, names))
    kinds = [{_KIND_OF[word] for word in stem if word in _KIND_OF} for stem in stems]
    called_ids = all("".join(words_of(name)).endswith("id") for name in names)
    if all(kinds):
        may_differ = kinds[0].isdisjoint(kinds[1])
    else:
        may_differ = (called_ids or not in_comment) and not _are_roles(stems)
    if not may_differ:
        return records
    labels, sources, targets = records[:3]
    seen = np.zeros((2, len(labels)), bool, like=sources)
    seen[0][sources] = seen[1][targets] = True
    shared = _count(seen[0] & seen[1])
    numbered = labels.dtype != object
    # Edges that all go from the smaller id to the larger are one triangle of a square matrix.
    ordered = numbered and not (_count(sources < targets) and _count(sources > targets))
    if all(kinds):
        differ = shared > 0 and not (
            ordered and shared >= _BEYOND_CHANCE and loops_in(records) == 0
        )
    else:
        loops_suffice = called_ids and not _may_be_roles(stems)
        differ = (
            shared > 0 and numbered and not ordered and _are_two_numberings(records, loops_suffice)
        )
    if not differ:
        return records
    warning = (
        f"columns {shown(names[0])} and {shown(names[1])} seem to name different kinds of thing, "
        f"but an id that is in both is read as one node, which merges {counted(shared, 'pair')}; "
        "pass bipartite=True to keep them apart, or bipartite=False if they are the same nodes"
    )
    return records._replace(warnings=(*records.warnings, warning))


def _stem(name: str) -> list[str]:
    """Return a name's words in the singular, without "id" and without marks such as A and B."""
    words = [word for word in words_of(name) if len(word) > 1 and word != "id"]
    words = [word for word in words if len(word) > 2 or _RELATION.fullmatch(word)] or words
    words = [word if word in _KIND_OF else word.removesuffix("s") for word in words]
    return [word.removesuffix("id") for word in words if word != "id"]


def _are_roles(stems: list[list[str]]) -> bool:
    """Return whether two names have a stem in common, or say how nodes of one kind are related."""
    if not all(stems) or any(a in b or b in a for a in stems[0] for b in stems[1]):
        return True
    if any(_RELATION.fullmatch(word) for stem in stems for word in stem if word not in _KIND_OF):
        return True
    return all(any(map(_ROLE_OR_THING.fullmatch, stem)) for stem in stems)


def _may_be_roles(stems: list[list[str]]) -> bool:
    """Return whether some word hints at a role, which plain evidence from the ids overrules."""
    words = (word for stem in stems for word in stem if word not in _KIND_OF)
    return any(word.endswith(_ROLE_ENDINGS) or _ROLE_OR_THING.fullmatch(word) for word in words)


def _are_two_numberings(records: Records, loops_suffice: bool) -> bool:
    """Return whether integer ids look as if each column had been numbered by itself.

    One column then runs further than the other, and some rows hold one id twice by chance.
    """
    labels, sources, targets = records[:3]
    step = max(len(labels), BATCH_ROWS)  # bincount widens all that it is given
    left, right = (
        sum(label_counts(ends[at : at + step], len(labels)) for at in range(0, len(ends), step))
        for ends in (sources, targets)
    )
    expected, loops = float(np.sum(left * right)) / len(sources), loops_in(records)
    if loops > 3 * expected + 3 or (not loops and expected > _EXPECTED_LOOPS):
        return False
    beyond = _count(sources > targets.max()) + _count(targets > sources.max())
    return beyond >= max(_BEYOND_CHANCE, len(sources) // 20) or (loops_suffice and loops > 0)


def _count(truths: Array) -> int:
    return int(np.count_nonzero(truths))


def separate_sides(records: Records) -> Records:
    """Return the edges with id 1 on the left and id 1 on the right as two nodes.

    The endpoints are renumbered in place if they are the records' `pairs`.
    """
    ends, pairs = [], records.pairs
    labels: list[str] = []
    for side, column in ("left", records.sources), ("right", records.targets):
        used = np.zeros(len(records.labels), bool, like=column)
        used[column] = True
        numbers = np.cumsum(used) + (len(labels) - 1)
        if pairs is not None:
            for at in range(0, len(column), BATCH_ROWS):
                column[at : at + BATCH_ROWS] = numbers[column[at : at + BATCH_ROWS]]
        ends.append(numbers[column] if pairs is None else column)
        labels += side_labels(side, on_host(records.labels)[on_host(used)].tolist())
    return records._replace(
        labels=np.array(labels, object),
        sources=ends[0],
        targets=ends[1],
        remark=f"{records.remark}, bipartite, with two id spaces",
    )


def side_labels(side: str, ids: Iterable[object]) -> list[str]:
    return [f"{side}:{label}" for label in ids]
