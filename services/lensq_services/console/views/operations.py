"""The operator's page: what is stored, how fast it arrives, and how the fitted models are doing."""

from lensq.errors import LensqError
from lensq.events.doubts import Doubts
from lensq_services.console.charts import Mark, Plot
from lensq_services.console.visits import View, Visit
from lensq_services.monitor.ingest import SPAN_SECONDS, read_lag

_DEAD_LETTERS = 5


def show(visit: Visit) -> View:
    store = visit.shop.store
    status, stored, rates = store.status(), store.descriptions(), visit.shop.recorder.rates()
    values: dict[str, object] = {
        "status": status,
        "doubts": list(Doubts(status.untyped, status.placeholders, status.ignored).warnings()),
        "lag": read_lag(store),
        "stored": stored,
        "letters": [letter for _, letter in store.dead_letters(_DEAD_LETTERS)],
        "rate": rates[-1][1] if rates else None,
        "span": SPAN_SECONDS,
    }
    plot = Plot.of([rate for _, rate in rates])
    values["rates"] = plot, [plot.mark(1 - ago / SPAN_SECONDS, rate) for ago, rate in rates]
    history = next((info.summary.get("live_history") for info in stored if info.active), None) or []
    values["history"], values["quality"] = history, _quality(history)
    try:
        spectrum = visit.shop.sampler.spectrum()
    except LensqError as error:
        return View("operations.html", values | {"spectrum": None, "no_spectrum": error})
    singular = spectrum.singular_values
    plot = Plot.of(singular)
    bars = plot.spread(singular, [f"σ{at} = {value:.6g}" for at, value in enumerate(singular, 1)])
    share = min(sum(value**2 for value in singular) / (spectrum.frobenius_norm**2 or 1), 1)
    found = (plot, bars, share) if singular else None
    return View("operations.html", values | {"spectrum": found, "no_spectrum": "the matrix is all zero"})


def _quality(history: list[dict[str, float]]) -> tuple[Plot, dict[str, list[Mark]]]:
    """One point for each refit, on our line and on the trending list's."""
    keys = {"trending": "trending_ndcg", "lensq": "ndcg"}
    plot = Plot.of([live[key] for live in history for key in keys.values()])
    return plot, {
        name: plot.spread(
            [live[key] for live in history],
            [
                f"v{live['description']}, {name}: {live[key]:.3f} on {live['ratings']:,} likes"
                for live in history
            ],
        )
        for name, key in keys.items()
    }
