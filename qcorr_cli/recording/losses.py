"""Put what a recording lost into words."""

from collections import Counter

LOST = {
    "missing": "missing",
    "invalid": "marked invalid",
    "fill": "of fill pattern",
    "cut": "cut short",
    "bad_time": "with a bad time code",
    "wild_time": "with a wild time stamp",
    "clash": "with rivals of the same stamp but other samples",
    "late": "too far out of order",
}
_OTHER = {
    "gap_samples": "sample(s) lost between parts",
    "zero_samples": "sample(s) lost to runs of zeros, in one stream or more",
    "fill_samples": "sample(s) lost to the fill pattern",
    "part_fill": "frame(s) partly of fill pattern",
    "masked": "frame(s) with channels masked",
    "duplicate": "duplicate frame(s) ignored",
    "rival": "frame(s) ignored that repeat a stamp with other samples",
    "unknown_thread": "frame(s) of unexpected threads ignored",
    "stray_bytes": "byte(s) outside whole frames",
}


def summarize(losses: Counter[str]) -> str:
    """Empty if nothing was lost."""
    parts = [f"{losses[key]:,} {words}" for key, words in _OTHER.items() if losses[key] > 0]
    if n_lost := sum(losses[key] for key in LOST):
        causes = ", ".join(f"{losses[key]:,} {words}" for key, words in LOST.items() if losses[key])
        parts.insert(0, f"lost {n_lost:,} of {n_lost + losses['frames']:,} frames ({causes})")
    return "; ".join(parts)
