"""Tags and embeddings: a catalogue that is changed item by item matches one that is linked at once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lensq.ranking.content.editable import EditableLinks
from lensq.ranking.content.projection import fit_projection, project
from lensq.ranking.content.tags import TagLinks, TagTable
from lensq.ranking.content.vectors import VectorLinks, VectorTable
from lensq.ranking.links import Feed, Links
from lensq.ranking.rows import Rows


def reached(sources, *steps):
    feed = Feed(np.array([0, len(sources)]), np.array(sources), np.ones(len(sources)))
    for step in steps:
        links, feed = step.resolve(feed)
        feed = links.carry(feed)
    return dict(zip(feed.sources.tolist(), feed.amounts.tolist(), strict=True))


@given(st.lists(st.tuples(st.integers(0, 5000), st.integers(0, 150_000), st.integers(0, 10**5)), max_size=12))
def test_edited_links_hold_each_sources_newest_row(edits):
    links, rows = EditableLinks(Links.of(sparse.csr_array(np.eye(3)))), {j: [j] for j in range(3)}
    for source, length, first in edits:
        rows[source] = np.arange(first, first + length)
        links.set_row(source, rows[source], np.ones(length))
    assert links.entries == sum(map(len, rows.values()))
    for source, targets in (rows | {7000: []}).items():
        found, feed = links.resolve(Feed(np.arange(2), np.array([source]), np.ones(1)))
        assert np.array_equal(np.sort(found.carry(feed).sources), targets)


def test_a_table_of_tags_follows_changes_and_reads_titles():
    first = TagTable().updated({0: (["a", "b", "a"], "Of b"), 3: ([], "The BIG sleep, 2")})
    second = first.updated({0: ([], ""), 1: (["big"], "")})

    def listed(table):
        names = list(table.vocabulary)
        rows = np.split(table.numbers, table.starts[1:-1])
        return [[names[tag] if tag >= 0 else names[~tag].title() for tag in tags] for tags in rows]

    assert listed(first) == [["a", "b", "Of"], [], [], ["The", "Big", "Sleep"]]
    assert listed(second) == [[], ["big"], [], ["The", "Big", "Sleep"]]


def test_a_tag_that_very_many_share_leads_to_the_most_liked_and_the_newest():
    size = 600_000
    popularity = np.where(np.arange(size) % 2, np.arange(size, 0, -1), 0)
    starts = np.arange(size + 1).clip(max=size // 2)
    starts[-1] += 1
    table = TagTable(starts, np.append(np.zeros(size // 2, np.int32), np.int32(1)), {"common": 0, "rare": 1})
    links, last = TagLinks(table, popularity), size // 2
    assert sorted(reached([0], links.liked)) == list(range(1, 64, 2))
    assert sorted(reached([0], links.new)) == list(range(last - 64, last, 2))
    table.updated({size: (["common"], ""), last + 1: (["common"], ""), 1: ([], "")})
    links.catch_up()
    assert sorted(reached([0], links.liked)) == list(range(3, 64, 2))
    assert sorted(reached([0], links.new)) == [*range(last - 62, last, 2), size]


@pytest.mark.parametrize("share", [1, 0.9])
def test_a_tag_that_says_nothing_changes_nothing(share):
    titles = {j: f"{['red', 'blue', 'tall'][j % 3]} model{j % 20}" for j in range(200)}

    def alike(tags):
        table = TagTable().updated({j: (tags * (j < 200 * share), title) for j, title in titles.items()})
        links = TagLinks(table, np.zeros(200, np.int64))
        return reached([4], links.tags, links.new)

    assert alike(["in-stock"]) == pytest.approx(alike([])) and alike([])[64] == pytest.approx(1)


def test_changes_of_tags_are_linked_one_by_one_as_they_would_be_at_once():
    rng, size = np.random.default_rng(0), 2000
    described = {j: ([f"a{rng.integers(40)}", f"b{rng.integers(90)}"], "") for j in range(size)}
    table, popularity = TagTable().updated(described), rng.integers(3, size=size)
    links = TagLinks(table, popularity)
    # Swaps leave each tag as rare as it was.
    for one, other in rng.integers(size, size=(50, 2)).tolist():
        (a, b), (c, d) = described[one][0], described[other][0]
        described |= (changed := {one: ([c, b], ""), other: ([a, d], "")})
        assert table.updated(changed) is table
        links.catch_up()
    anew = TagLinks(TagTable().updated(described), popularity)
    for sources in rng.integers(size, size=(20, 30)):
        for side in ("liked", "new"):
            ours, theirs = (reached(sources, each.tags, getattr(each, side)) for each in (links, anew))
            assert ours == pytest.approx(theirs)
    table.updated({size + 7: (["unheard of"], ""), 3: (["unheard of"], "")})
    links.catch_up()
    assert reached([3], links.tags, links.new)[size + 7] == pytest.approx(1)
    assert table.updated(dict.fromkeys(range(200), ((), ""))) is not table


def clustered(rng, size, length=24):
    centres = np.random.default_rng(1).standard_normal((60, length))
    return (centres[rng.integers(60, size=size)] + 0.3 * rng.standard_normal((size, length))).astype(
        np.float32
    )


@pytest.mark.parametrize(("size", "least_found"), [(3000, 0.97), (20_000, 0.9)])
def test_the_nearest_vectors_are_found_as_the_catalogue_grows_and_changes(size, least_found):
    rng = np.random.default_rng(0)
    vectors = clustered(rng, size)
    table = VectorTable().updated([(np.arange(10), vectors[:10])])
    links = VectorLinks(table, np.zeros(0, np.int64), None)
    changed = rng.choice(size, 400, replace=False)
    for items in [*np.array_split(np.arange(10, size), 7), *changed.reshape(-1, 1)]:
        vectors[items] = clustered(rng, len(items)) * (items[0] % 5 > 0 or len(items) > 1)
        assert table.updated([(items, vectors[items])]) is table
        if len(items) > 1 or items[0] == changed[-1] or items[0] % 3 == 0:
            links.catch_up()
    assert links.new.entries == np.count_nonzero(vectors.any(axis=1)) < size
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-9)
    for item in changed[changed % 5 > 0][:20]:
        found, cosines = reached([item], links.new), units @ units[item]
        assert len(found) == 128 and max(found, key=found.get) == item
        assert list(found.values()) == pytest.approx(cosines[list(found)], abs=0.02)
        assert np.isin(np.argsort(-cosines)[:40], list(found)).mean() >= least_found


def test_the_projection_keeps_what_a_users_items_share_and_drops_louder_noise():
    rng, genres = np.random.default_rng(0), np.arange(600) % 4
    vectors = np.hstack((np.eye(4)[genres], 3 * rng.standard_normal((600, 12)))).astype(np.float32)
    liked = (rng.random((1000, 600)) < 0.06) & (genres == np.arange(1000)[:, None] % 4)

    def same_genre(points):
        nearest = np.argsort(-points @ points.T)[:, 1:11]
        return (genres[nearest] == genres[:, None]).mean()

    projection = fit_projection(vectors, Rows.of(sparse.csr_array(liked.astype(float))))
    assert same_genre(project(vectors, projection)) > 0.9 > 0.4 > same_genre(project(vectors, np.eye(17, 16)))
