"""Each cluster in a phrase, such as "high and rising bilirubin, low albumin"."""

from ...data import Feature, Schema
from .markers import Markers

N_FEATURES, N_TERMS = 4, 2
#: A marker is mentioned if its sign is this sure, and its effect this large.
MOST_FALSE_SIGNS, LEAST_EFFECT = 0.01, 0.2
#: Nothing is mentioned beside an effect of which it is less than this share.
LEAST_SHARE = 1 / 3
#: A binary feature with one of these levels names something that is there or not.
_PRESENT = ("1", "yes", "true")
_WORDS = {
    "level": ("low", "high"),
    "curvature": ("downward-bending", "upward-bending"),
    "sine": ("seasonally different",) * 2,
    "cosine": ("seasonally different",) * 2,
    "volatility": ("less variable", "more variable"),
}


def _trend_word(effect: float, own: float) -> str:
    """A cluster whose slope is above the others' may still be falling."""
    rest = own - effect
    if abs(own) < LEAST_SHARE * abs(rest):
        return "steady"
    word = "rising" if own > 0 else "falling"
    if own * rest <= 0 or abs(rest) < LEAST_SHARE * abs(own):
        return word
    return f"faster-{word}" if abs(own) > abs(rest) else f"slower-{word}"


def _phrase(feature: Feature, category: str, terms: list[tuple[str, float, float]]) -> str:
    words, name = _WORDS, feature.name
    if feature.entry.values in ("binary", "unordered"):
        words = _WORDS | {"level": ("less frequent", "more frequent")}
        if category or feature.levels[-1].lower() not in _PRESENT:
            name += f" = {category or feature.levels[-1]}"
        name += f" (against {feature.levels[0]})" * (len(feature.levels) > 2)
    chosen = (
        _trend_word(effect, own) if term == "trend" else words[term][effect > 0]
        for term, effect, own in terms
    )
    return f"{' and '.join(dict.fromkeys(chosen))} {name}"


def portraits(markers: Markers, schema: Schema, n_clusters: int) -> list[str]:
    """What sets each cluster apart from the rest, strongest first."""
    features = {feature.name: feature for feature in schema.features}
    rows = markers.rows.assign(effect=markers.posterior.mean)
    sure = markers.posterior.false_sign_rate <= MOST_FALSE_SIGNS
    rows, found = rows[sure & (rows["effect"].abs() >= LEAST_EFFECT)], []
    for cluster in range(n_clusters):
        own, phrases = rows[rows["cluster"] == cluster], []
        own = own.sort_values("effect", key=abs, ascending=False)
        own = own[own["effect"].abs() >= LEAST_SHARE * own["effect"].abs().max()]
        leading = own.drop_duplicates("feature")
        for name, category in leading[["feature", "category"]].to_numpy()[:N_FEATURES]:
            terms = own[(own["feature"] == name) & (own["category"] == category)]
            values = terms[["term", "effect", "own"]].head(N_TERMS).sort_index().to_numpy().tolist()
            phrases.append(_phrase(features[name], category, values))
        found.append(", ".join(phrases) or "no one feature clearly sets it apart")
    return found
