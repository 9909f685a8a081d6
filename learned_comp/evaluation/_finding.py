"""A comparison's rows in order, and in a sentence: the learned design against the best baseline on the same terms.

A row may have an `advantage` over the experiment's terms, such as more power or channel knowledge, or a `handicap`.
No gain is claimed across such a difference, with one exception that can only lower the claim: where there are
baselines on equal terms, one that does better in spite of a handicap takes their place.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from learned_comp.codebook import Codebook
from learned_comp.evaluation._names import LEARNED_LIKE, name_of

Row = dict[str, Any]
ABOUT_THE_SAME = 1.5  # in channel uses, as a few more pilots take
TIE_DB = 0.01  # between exact errors
MEASURED_SLACK = 0.05  # by which a measured power may pass its limit without a note
_FOOTINGS = (  # the learned design's decoder, the baselines', and the words for it
    ("optimal", "optimal", "under the optimal decoder"),
    ("own", "optimal", "against the baselines' optimal decoders"),
    ("own", "trained", "with receivers trained alike"),
    ("own", "own", "each with its own decoder"),
)


@dataclass(eq=False)
class Results:
    experiment: dict[str, Any]
    rows: list[Row]
    skipped: list[dict[str, str]] = field(default_factory=list)
    codebooks: dict[str, Codebook] = field(default_factory=dict, repr=False)
    sweep: str | None = None  # the experiment key that each row's `value` is of
    front: list[dict[str, Any]] = field(default_factory=list, repr=False, kw_only=True)  # of error against margin
    notes: list[str] = field(default_factory=list, repr=False, kw_only=True)  # on what was read
    protocols: dict[str, bytes] = field(default_factory=dict, repr=False, kw_only=True)  # the files of `nn.Rounds`


def point_key(results: Results) -> str:
    return "photons" if results.experiment["channel"]["noise"] == "poisson" else "snr_db"


def design_point(results: Results) -> float:
    return float(results.experiment["channel"][point_key(results)])


def headline_rows(results: Results) -> list[Row]:
    """The rows at the design point, or all of a sweep's."""
    if results.sweep:
        return results.rows
    return [row for row in results.rows if row[point_key(results)] == design_point(results)]


def ranked(results: Results) -> list[str]:
    """The methods: learned ones first, then by channel uses and by their best error."""

    def rank(row: Row) -> tuple[bool, float, float]:
        return not row["method"].startswith("learned"), row["channel_uses"], level(row)

    return list(dict.fromkeys(row["method"] for row in sorted(headline_rows(results), key=rank)))


def verdict(results: Results) -> str:
    """The finding at the design point, or at both ends of a sweep."""
    key = point_key(results)
    if results.sweep is None:
        return finding(headline_rows(results), key, design_point(results))
    ends = dict.fromkeys(repr(results.rows[i]["value"]) for i in (0, -1)) if results.rows else {}
    parts = [[row for row in results.rows if repr(row["value"]) == end] for end in ends]
    return " ".join(f"With {results.sweep} = {rows[0]['value']}: {finding(rows, key, rows[0][key])}" for rows in parts)


def as_ranked(row: Row) -> Row:
    """Where quantisers differ, the error against f of the real readings stands for the NMSE."""
    return _in_total(row) if row.get("ranked_by") == "total_db" else row


def _in_total(row: Row) -> Row:
    if "total_db" not in row:
        return row
    return row | {"nmse_db": row["total_db"], "interval_db": row["total_interval_db"], "bound": False}


def terms_of(row: Row) -> str:
    """How its power and channel differ from the experiment's. Empty if they do not."""
    return "; ".join(row[kind] for kind in ("advantage", "handicap") if row.get(kind))


def level(row: Row) -> float:
    """What ranks a row, in dB: the task loss where there is one, else the NMSE."""
    return float(as_ranked(row)["nmse_db"]) if row.get("loss") is None else 10 * math.log10(max(row["loss"], 1e-300))


def point_text(key: str, point: float) -> str:
    return f"{point:g} dB SNR" if key == "snr_db" else f"{point:g} photons"


def _value(row: Row) -> str:
    if row.get("loss") is None:
        text = f"{row['nmse_db']:.2f} dB {'in total' if 'total_db' in row else 'NMSE'}"
    else:
        text = f"loss {row['loss']:.3g}" + (" on the quantised readings" if "total_db" in row else "")
    return "; ".join(filter(None, ["at most " + text if row["bound"] else text, terms_of(row)]))


def _named(row: Row) -> str:
    return f"{name_of(row['method'])} ({_value(row)})"


def _ends(row: Row) -> tuple[float, float]:
    """Of the interval of what ranks the row, in dB. A bound has no lower end."""
    if row.get("loss") is None:
        low, high = row["interval_db"]
    else:
        low, high = (10 * math.log10(end) if end else None for end in row["loss_interval"])
    return -math.inf if row["bound"] or low is None else low, -math.inf if high is None else high


def lead(learned: Row, rival: Row) -> float:
    """By how many dB the first is better. Zero where their intervals overlap."""
    (own_low, own_high), (low, high) = _ends(learned), _ends(rival)
    return 0.0 if max(own_low, low) <= min(own_high, high) + TIE_DB else level(rival) - level(learned)


def standing(learned: Row, rival: Row) -> str:
    """Such as "gains 1.20 dB over". A bound is no error: the true one may be any amount lower."""
    gain, bounded = lead(learned, rival), learned["bound"] or rival["bound"]
    if not gain:
        return "cannot be told from" if bounded else "is level with"
    size = f"{'at least ' * bounded}{abs(gain):.2f} dB"
    return f"gains {size} over" if gain > 0 else f"loses {size} to"


def costs_no_more(rival: Row, learned: Row) -> bool:
    """Whether it has no more channel uses, and no advantage that the learned design lacks."""
    return _has_no_advantage(rival, learned) and rival["channel_uses"] <= learned["channel_uses"] * (1 + 1e-9)


def _has_no_advantage(rival: Row, learned: Row) -> bool:
    return rival.get("advantage") in (None, learned.get("advantage"))


def _costlier(rows: list[Row], learned: Row, equal_level: float) -> list[Row]:
    """The best of the methods that win at about the same cost, and any that does better still at a higher one."""
    found, to_beat = [], min(level(learned), equal_level)
    for most in ABOUT_THE_SAME, math.inf:
        within = [row for row in rows if row["channel_uses"] <= most * learned["channel_uses"]]
        if within and level(best := min(within, key=level)) < to_beat and not learned["bound"]:
            found.append(best)
            to_beat = level(best)
    return found


def _does_better(row: Row, learned: Row) -> str:
    ratio = row["channel_uses"] / learned["channel_uses"]
    cost = f"only {100 * (ratio - 1):.2g}% more" if ratio <= ABOUT_THE_SAME else f"{ratio:.3g} times the"
    return f" With {cost} channel uses, {name_of(row['method'])} does better ({_value(row)})."


def _on_its_terms(rival: Row, rows: list[Row]) -> str:
    for row in rows:
        if (row["method"], row["decoder"]) == (LEARNED_LIKE + rival["method"], "own"):
            terms = name_of(rival["method"])
            return f" Learned on the terms of {terms}, a design ({_value(row)}) {standing(row, rival)} it."
    return ""


def _best_of_each(rows: list[Row]) -> list[Row]:
    return list({row["method"]: row for row in sorted(rows, key=level, reverse=True)}.values())


def _undecided(rows: list[Row], named: list[Row]) -> list[Row]:
    """The methods that have only a bound, and so may be better than those that are `named`. One that is named with a
    bound of its own speaks for all that cost as much."""
    found: list[Row] = []
    for row in sorted(rows, key=lambda row: (row["channel_uses"], level(row))):
        covered = any(other["bound"] and other["channel_uses"] <= row["channel_uses"] for other in named + found)
        if row["bound"] and not covered:
            found.append(row)
    return found


def _uses(row: Row) -> str:
    return f"{row['channel_uses']:.3g} channel use{'s' * (row['channel_uses'] != 1)}"


def _may_do_better(row: Row) -> str:
    name = name_of(row["method"])
    return f" In {_uses(row)}, {name} made too few errors to measure ({_value(row)}), so it may do better."


def _is_system(row: Row) -> bool:
    """Only a system has no margin."""
    return row["method"] == "own" and row.get("margin") is None


def finding(rows: list[Row], key: str, point: float) -> str:
    """`rows` are those at the design point."""
    rows = [_in_total(row) if row.get("loss") is None else row for row in rows]
    on_other_terms = "".join(_on_its_terms(row, rows) for row in _best_of_each(rows))
    seeds = max((len(row.get("by_seed") or ()) for row in rows), default=0)
    where = f"At {point_text(key, point)} over {seeds} seeds" if seeds > 1 else f"At {point_text(key, point)}"
    one_shot, in_rounds = ([row for row in rows if bool(row.get("feedback_bits")) == asks] for asks in (False, True))
    if not (one_shot and in_rounds):
        return _headline(rows, where) + on_other_terms
    return _headline(one_shot, where) + on_other_terms + _with_feedback(in_rounds, one_shot)


def _with_feedback(in_rounds: list[Row], one_shot: list[Row]) -> str:
    """The best protocol against the best design without feedback that has its uses, and then the other protocols."""

    def named(row: Row) -> str:
        bits = f"{row['feedback_bits']:.3g} bit{'s' * (row['feedback_bits'] != 1)}"
        return f"{_named(row)} in {_uses(row)} with {bits} of feedback"

    best, *others = sorted(in_rounds, key=level)
    most = max(best["most_uses"], min(row["channel_uses"] for row in one_shot)) * (1 + 1e-9)
    rival = min(
        (row for row in one_shot if row["channel_uses"] <= most),
        key=lambda row: (bool(row.get("advantage")), level(row)),
    )
    verdict = "is not ranked against" if best.get("advantage") or rival.get("advantage") else standing(best, rival)
    text = f" These had no feedback. Asking again, {named(best)} {verdict} {_named(rival)}"
    return f"{text} in {_uses(rival)}." + "".join(f" There is also {named(row)}." for row in others)


def _headline(rows: list[Row], where: str) -> str:
    if not rows:
        return "No method applies to this experiment."
    subject, called = ("own", "your system") if any(map(_is_system, rows)) else ("learned", "the learned design")
    # The optimal decoder is so for the quantised f, which a design with its own thresholds does not aim at.
    footings = _FOOTINGS[1:] if any("ranked_by" in row for row in rows) else _FOOTINGS
    for own, theirs, footing in footings:
        learned = next((row for row in rows if row["method"] == subject and row["decoder"] == own), None)
        others = [row for row in rows if not row["method"].startswith(subject)]
        if learned is not None and any(row["decoder"] == theirs for row in others):
            # A baseline keeps its own decoder where that does better than the one it was given.
            others = [row for row in others if theirs != "own" or row["decoder"] == "own"]
            named = f"{called} ({_value(learned)})"
            if any(_on_equal_terms(row, learned) for row in others):
                return f"{where}, {footing}, {named} {_against(learned, others, theirs)}"
            listed = ", ".join(f"{_named(row)} in {_uses(row)}" for row in _best_of_each(others)[::-1])
            return f"{where}, {named} in {_uses(learned)} is not ranked, as no baseline is on equal terms: {listed}."
    return f"{where}, {_lowest(rows)}"


def _against(learned: Row, others: list[Row], decoder: str) -> str:
    """The rest of the headline. The baselines are judged under `decoder` where they have it."""
    allowed = [row for row in others if _has_no_advantage(row, learned)]
    equal = [row for row in others if costs_no_more(row, learned)]
    optimal = {row["method"] for row in equal if row["decoder"] == decoder == "optimal"}
    best = min([row for row in equal if row["decoder"] == "optimal" or row["method"] not in optimal], key=level)
    better = _costlier([row for row in allowed if row not in equal], learned, level(best))
    undecided = _undecided(allowed, [best, *better])
    baseline = "the best measured baseline" if any(row in equal for row in undecided) else "the best baseline"
    baseline += " on these terms" if len(allowed) < len(others) else ""
    return "".join(
        [
            f"{standing(learned, best)} {baseline}, {_named(best)}.",
            *(_does_better(row, learned) for row in better),
            *map(_may_do_better, undecided),
            _not_ranked([row for row in others if row not in allowed]),
        ]
    )


def _on_equal_terms(row: Row, other: Row) -> bool:
    return terms_of(row) == terms_of(other) and math.isclose(row["channel_uses"], other["channel_uses"])


def _not_ranked(rows: list[Row]) -> str:
    listed = ", ".join(f"{_named(row)}" for row in _best_of_each(rows)[::-1])
    return f" Not ranked, as the terms differ: {listed}." if rows else ""


def _lowest(rows: list[Row]) -> str:
    """Where no row is the learned design's. The ranked rows are those on the experiment's terms, or on the first's."""
    terms = min(map(terms_of, rows), key=bool)
    equal = [row for row in rows if terms_of(row) == terms]
    best = min(equal, key=level)
    undecided = _undecided(equal, [best])
    lowest = (
        "the lowest error" if not undecided else "the lowest bound" if best["bound"] else "the lowest measured error"
    )
    text = f"{lowest} is that of {name_of(best['method'])} with the {best['decoder']} decoder ({_value(best)})."
    return text + "".join(map(_may_do_better, undecided)) + _not_ranked([row for row in rows if row not in equal])
