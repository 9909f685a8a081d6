"""Published values

`learned-comp reproduce`. The gap is ours less theirs, in the unit of the values.
"""

import harness

if __name__ == "__main__":
    from learned_comp.studies import Reproduction

    result, lines = Reproduction.of(None, print), []
    for name in result.sources:
        rows = [row for row in result.rows if row["source"] == name]
        relative = result.sources[name].get("relative")
        gaps = [row["ours"] / row["theirs"] - 1 if relative else row["ours"] - row["theirs"] for row in rows]
        span = " to ".join(format(gap, "+.1%" if relative else "+.2f") for gap in (min(gaps), max(gaps)))
        lines.append([f"`{name}`", len(rows), sum(row["within"] for row in rows), span])
    own = [[row["case"], row["ours"], row["theirs"]] for row in result.rows if row["source"] == "variance"]
    harness.record(
        harness.table(["Source", "Values", "Within tolerance", "Gap"], lines),
        harness.table(["Variance of continuous inputs", "Learned (dB)", "Razavikia's best (dB)"], own),
        f"It took {harness.elapsed():.0f} s.",
    )
