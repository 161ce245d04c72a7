"""An invented catalogue of films, and viewers who each favour two genres and drift between them."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from lensq.answers import Recommendation
from lensq.events.times import format_time, now_micros

Event = dict[str, object]

_WORDS = {
    "sci-fi": (
        "Quantum Orbital Silent Last Synthetic Distant",
        "Starship Nebula Android Colony Signal Wormhole",
    ),
    "romance": (
        "Summer Secret Parisian Tender Midnight Second",
        "Wedding Letters Kiss Waltz Promise Sweetheart",
    ),
    "horror": ("Cursed Hollow Creeping Buried Pale Whispering", "Cellar Doll Graveyard Asylum Coven Attic"),
    "western": (
        "Dusty Lonesome Outlaw Crooked Wild Sunburnt",
        "Canyon Sheriff Stagecoach Saloon Ranch Gunslinger",
    ),
    "comedy": (
        "Accidental Awkward Clumsy Absurd Unlikely Giddy",
        "Roommate Holiday Intern Reunion Uncle Picnic",
    ),
    "crime": ("Cold Perfect Double Stolen Guilty Undercover", "Heist Alibi Witness Detective Ransom Verdict"),
}
GENRES = tuple(_WORDS)
_VIEWERS = 1500
# The chance that a viewer turns to their other genre after a film: from their first, and from their second.
_TURNS = 0.12, 0.22
# The chance of renting each film on a page that is of a viewer's genres, by its price.
_TEMPTED = {0.99: 0.22, 4.99: 0.1}
# The chance of finding a film unaided.
_UNAIDED = 0.1


def genre_of(film: str) -> str:
    return film.rpartition("-")[0]


def price_of(film: str) -> float:
    return min(_TEMPTED) if int(film.rpartition("-")[2]) % 3 == 0 else max(_TEMPTED)


class Cinema:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        # Each genre's titles, the most watched first.
        self._shelves = {
            genre: rng.permutation(
                [f"The {a} {b}" for a, b in product(first.split(), second.split())]
            ).tolist()
            for genre, (first, second) in _WORDS.items()
        }
        self.titles = {
            self.film(genre, place): title
            for genre, shelf in self._shelves.items()
            for place, title in enumerate(shelf)
        }
        self._tastes = {
            f"viewer-{number}": rng.choice(GENRES, 2, replace=False).tolist()
            for number in range(1, _VIEWERS + 1)
        }
        self.viewers = list(self._tastes)
        self._moods = (rng.random(_VIEWERS) < _TURNS[0] / sum(_TURNS)).astype(int)
        # The time of the last rating. Those of one call would otherwise share a time, and have no order.
        self._clock = 0

    @staticmethod
    def film(genre: str, place: int) -> str:
        return f"{genre}-{place + 1}"

    def catalogue(self) -> list[Event]:
        return [
            {"op": "item", "item": film, "title": title, "tags": [genre_of(film)]}
            | {"numbers": {"price": price_of(film)}}
            for film, title in self.titles.items()
        ]

    def ratings(self, count: int) -> Iterator[Event]:
        """In spells of a viewer's first genre or their second, with now and then a poor one of any."""
        rng, viewers = self._rng, self.viewers
        for viewer, chance, depth, stars in zip(
            rng.integers(_VIEWERS, size=count),
            rng.random(count),
            rng.random(count),
            rng.integers(3, size=count),
            strict=True,
        ):
            tastes = self._tastes[viewers[viewer]]
            genre = tastes[self._moods[viewer]] if chance < 0.92 else GENRES[rng.integers(len(GENRES))]
            film = self.film(genre, int(depth**2 * len(self._shelves[genre])))
            self._moods[viewer] ^= rng.random() < _TURNS[self._moods[viewer]]
            self._clock = max(self._clock + 1, now_micros())
            value = int(stars) + (3 if genre in tastes else 1)
            yield {
                "user": viewers[viewer],
                "item": film,
                "value": value,
                "timestamp": format_time(self._clock),
            }

    def rentals(self, page: Recommendation) -> list[Event]:
        """What a viewer rents after seeing a page."""
        rng, tastes = self._rng, self._tastes[str(page.user)]
        suited = [each.item for each in page.items if genre_of(each.item) in tastes]
        films = [film for film in suited if rng.random() < _TEMPTED[price_of(film)]]
        if rng.random() < _UNAIDED:
            films.append(self.film(tastes[0], int(rng.integers(len(self._shelves[tastes[0]])))))
        rental: Event = {"user": page.user, "value": 4, "type": "rent", "currency": "EUR"}
        return [rental | {"item": film, "revenue": price_of(film)} for film in films]

    def popcorn(self, count: int) -> dict[str, float]:
        """What some viewers spend on popcorn. Only a taste for horror raises it."""
        return {
            viewer: 12.0 * (tastes[0] == "horror") + 5.0 * (tastes[1] == "horror") + self._rng.random()
            for viewer, tastes in list(self._tastes.items())[:count]
        }
