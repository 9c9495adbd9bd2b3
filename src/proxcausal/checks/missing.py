"""How much of a pooled answer rests on imputed values."""

from collections import Counter
from collections.abc import Mapping, Sequence

from proxcausal._text import series
from proxcausal.checks.finding import Finding

ASSUMPTION = (
    "that a gap says nothing about the value that it hides, given the values that were recorded"
)
_MOST_IMPUTED, _MOST_LISTED = 0.7, 30


def judge_missing(
    missing: Mapping[str, int], rows: int, share: float, verdicts: Sequence[str]
) -> Finding:
    """``share`` is that of the effect's variance, and ``verdicts`` are the imputations' own."""
    listed = [f"{count:,} in {name!r} ({count / rows:.1%})" for name, count in missing.items()]
    more = [f"fewer in {len(listed) - _MOST_LISTED} more columns"] * (len(listed) > _MOST_LISTED)
    message = f"The gaps are {series(listed[:_MOST_LISTED] + more)}. " if missing else ""
    message += (
        f"The answer pools {len(verdicts)} imputed copies by Rubin's rules, and the gaps add "
        f"{share:.0%} of the effect's variance. They are taken to be missing at random. The "
        "other checks are those of a typical copy"
    )
    counts = [f"{count} {word}" for word, count in Counter(verdicts).most_common()]
    message += f"; the copies' verdicts are {series(counts)}." if len(counts) > 1 else "."
    concern = share > _MOST_IMPUTED
    remedy = " The effect rests mostly on imputed values. Try it without the emptiest columns."
    return Finding("Missing values", concern, message + remedy * concern)
