"""Tables whose two ends are different kinds of thing, such as users and films, with ids of each."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._backends.places import library_of, on_host
from .._plurals import counted
from .column_names import words_of
from .errors import shown
from .graph import Records
from .request import Request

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
    r"\w+(?:ed|ing|ee)|friend|contact|neighbou?r|peer|partner|parent|child|father|mother|spouse|boss"
    r"|sibling|ancestor|descendant|opponent|recipient|respondent|subordinate|ego|alter|other|next"
    r"|prev(?:ious)?|first|second|left|right|start|end|stop|old|new|in|out|from|to|source|src|target"
    r"|dst|dest|destination|origin|head|tail|ref|reference|citation|link|reply|retweet|mention|match"
    r"|duplicate|similar|dependency|prerequisite|predecessor|successor|subject|object|node|vertex"
    r"|row|col|column|home|away|pickup|dropoff"
)


def are_different_kinds(first: str, second: str) -> bool:
    """Return whether two columns' names say so, as userId and movieId do but not user and friend.

    Words that are not known here count as kinds if both columns are called ids.
    """
    names = [[word.removesuffix("s") for word in words_of(name)] for name in (first, second)]
    stems = [[re.sub("id$", "", word) if word != "id" else "" for word in name] for name in names]
    stems = [
        [word for word in stem if len(word) > 2 or _RELATION.fullmatch(word)] for stem in stems
    ]
    known = [{_KIND_OF[word] for word in stem if word in _KIND_OF} for stem in stems]
    if all(known):
        return known[0].isdisjoint(known[1])
    if not all(name and name[-1].endswith("id") for name in names) or not all(stems):
        return False
    if any(a in b or b in a for a in stems[0] for b in stems[1]):
        return False
    if any(_RELATION.fullmatch(word) for stem in stems for word in stem if word not in _KIND_OF):
        return False
    # A caller or a sponsor may be any kind of agent: a person, a group or a country.
    agents = [
        bool(kinds & {0, 2, 5}) if kinds else stem[-1].endswith(("er", "or"))
        for stem, kinds in zip(stems, known, strict=True)
    ]
    return not all(agents)


def with_sides(records: Records, names: Sequence[str], request: Request) -> Records:
    """Return the edges with ids for each column if asked, or a doubt if `names` call for that."""
    if request.bipartite:
        return separate_sides(records)
    if request.bipartite is False or len(names) < 2 or not are_different_kinds(*names):
        return records
    xp = library_of(records.sources)
    seen = xp.zeros((2, len(records.labels)), bool)
    seen[0][records.sources] = seen[1][records.targets] = True
    if not (shared := int(xp.count_nonzero(seen[0] & seen[1]))):
        return records
    doubt = (
        f"columns {shown(names[0])} and {shown(names[1])} seem to name different kinds of thing, "
        f"but an id that is in both is read as one node, which merges {counted(shared, 'pair')}; "
        "pass bipartite=True to keep them apart, or bipartite=False if they are the same nodes"
    )
    return records._replace(doubts=(*records.doubts, doubt))


def separate_sides(records: Records) -> Records:
    """Return the edges with id 1 on the left and id 1 on the right as two nodes."""
    xp, ends = library_of(records.sources), []
    labels: list[str] = []
    for side, column in ("left", records.sources), ("right", records.targets):
        used = xp.zeros(len(records.labels), bool)
        used[column] = True
        ends.append((xp.cumsum(used) + (len(labels) - 1))[column])
        labels += side_labels(side, on_host(records.labels)[on_host(used)].tolist())
    return records._replace(
        labels=np.array(labels, object),
        sources=ends[0],
        targets=ends[1],
        remark=f"{records.remark}, bipartite, with two id spaces",
    )


def side_labels(side: str, ids: Iterable[object]) -> list[str]:
    return [f"{side}:{label}" for label in ids]
