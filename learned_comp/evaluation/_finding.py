"""The comparison in a sentence: the learned design against the best baseline under the same decoder."""

import math
from typing import Any

Row = dict[str, Any]
ABOUT_THE_SAME = 1.5  # in channel uses, as a few more pilots take
_FOOTINGS = (  # the learned design's decoder, the baselines', and the words for it
    ("optimal", "optimal", "under the optimal decoder"),
    ("own", "trained", "with receivers trained alike"),
    ("own", "own", "each with its own decoder"),
)


def as_ranked(row: Row) -> Row:
    """Where quantisers differ, the error against f of the real readings stands for the NMSE."""
    if row.get("ranked_by") != "total_db":
        return row
    return row | {"nmse_db": row["total_db"], "interval_db": row["total_interval_db"], "bound": False}


def level(row: Row) -> float:
    """What ranks a row, in dB: the task loss where there is one, else the NMSE."""
    return float(as_ranked(row)["nmse_db"]) if row.get("loss") is None else 10 * math.log10(max(row["loss"], 1e-300))


def point_text(key: str, point: float) -> str:
    return f"{point:g} dB SNR" if key == "snr_db" else f"{point:g} photons"


def _value(row: Row) -> str:
    measure = "in total" if "ranked_by" in row else "NMSE"
    text = f"{row['nmse_db']:.2f} dB {measure}" if row.get("loss") is None else f"loss {row['loss']:.3g}"
    return "at most " + text if row["bound"] else text


def _overlap(first: Row, second: Row) -> bool:
    key = "interval_db" if first.get("loss") is None else "loss_interval"
    lows = [-math.inf if row[key][0] is None else row[key][0] for row in (first, second)]
    return max(lows) <= min(first[key][1], second[key][1]) + (0.01 if key == "interval_db" else 0)


def _costlier(rows: list[Row], learned: Row, equal_level: float) -> str:
    """Names the best of the methods that win at about the same cost, and any that does better still at a higher one."""
    text, to_beat = "", min(level(learned), equal_level)
    for most in ABOUT_THE_SAME, math.inf:
        within = [row for row in rows if row["channel_uses"] <= most * learned["channel_uses"]]
        if within and level(best := min(within, key=level)) < to_beat:
            ratio, to_beat = best["channel_uses"] / learned["channel_uses"], level(best)
            cost = f"only {100 * (ratio - 1):.2g}% more" if ratio <= ABOUT_THE_SAME else f"{ratio:.3g} times the"
            text += f" With {cost} channel uses, {best['method']} does better ({_value(best)})."
    return text


def finding(rows: list[Row], key: str, point: float) -> str:
    """`rows` are those at the design point."""
    where, rows = f"At {point_text(key, point)}", [as_ranked(row) for row in rows]
    # The optimal decoder is so for the quantised f, which a design with its own thresholds does not aim at.
    footings = [("own", "optimal", "against the baselines' optimal decoders")] * any("ranked_by" in row for row in rows)
    for own, theirs, footing in (*footings, *_FOOTINGS):
        learned = next((row for row in rows if row["method"] == "learned" and row["decoder"] == own), None)
        if learned is None:
            continue
        others = [row for row in rows if not row["method"].startswith("learned")]
        # A baseline keeps its own decoder where that does better than the one it was given.
        others = (
            [row for row in others if row["decoder"] in (theirs, "own")]
            if any(r["decoder"] == theirs for r in others)
            else []
        )
        equal = [row for row in others if row["channel_uses"] <= learned["channel_uses"] + 1e-9]
        if not equal:
            continue
        best = min([row for row in equal if row["decoder"] == theirs or theirs == "trained"] or equal, key=level)
        gain = level(best) - level(learned)
        verdict = (
            "is level with"
            if _overlap(learned, best)
            else f"{'gains' if gain > 0 else 'loses'} {abs(gain):.2f} dB {'over' if gain > 0 else 'to'}"
        )
        text = (
            f"{where}, {footing}, the learned design ({_value(learned)}) {verdict} "
            f"the best baseline, {best['method']} ({_value(best)})."
        )
        return text + _costlier([row for row in others if row not in equal], learned, level(best))
    if not rows:
        return "No method applies to this experiment."
    best = min(rows, key=level)
    return f"{where}, the lowest error is that of {best['method']} with the {best['decoder']} decoder ({_value(best)})."
