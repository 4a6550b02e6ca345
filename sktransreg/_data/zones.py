"""Time zones, under names that do not depend on the library or the machine that gave them."""

import datetime as dt
import re
import zoneinfo
from collections import defaultdict
from typing import Any

import numpy as np

from .._utils.numerics import Array

# A name of the IANA database, or a fixed offset such as "UTC+05:30". Rules that have no name, as in
# a user's own subclass of tzinfo, are kept as that object.
Zone = str | dt.tzinfo

# An offset as ISO 8601 and the libraries write it: "Z", "+05", "-0330", "UTC+05:30".
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?:?(\d\d)?)?", re.IGNORECASE)
# How pytz and dateutil print their zones, which is what earlier pickles hold.
_PYTZ_MINUTES = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")
_DATEUTIL_SECONDS = re.compile(r"tzoffset\(.*, (-?\d+)\)")
_DATEUTIL_FILE = re.compile(r"(?:tzfile\('(?:.*zoneinfo/)?|dateutil/(?:.*zoneinfo/)?)([^']+)'?\)?")
# A zone is checked against the rows on each side of a change of offset, and at most so many more.
_CHECKED_ROWS = 200
# Zones that fit the rows are compared on each of so many days after the last row.
_DAYS_AHEAD = 730
_DAY = np.timedelta64(1, "D")


def offset_seconds(text: str) -> int | None:
    """The offset from UTC that the text spells, or None if it is no fixed offset."""
    if match := _PYTZ_MINUTES.fullmatch(text):
        return 60 * int(match[1])
    if match := _DATEUTIL_SECONDS.fullmatch(text):
        return int(match[1])
    match = _OFFSET.fullmatch("UTC" if text == "tzutc()" else text)
    if not (text and match):
        return None
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[1:])
    size = 3600 * hours + 60 * minutes + seconds
    return -size if match[1] == "-" else size


def _fixed(seconds: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(seconds=seconds))


def _rules(zone: Zone) -> dt.tzinfo:
    if isinstance(zone, dt.tzinfo):
        return zone
    if (seconds := offset_seconds(zone)) is not None:
        return _fixed(seconds)
    if zone == "tzlocal()":
        from dateutil.tz import tzlocal

        return tzlocal()
    match = _DATEUTIL_FILE.fullmatch(zone)
    try:
        return zoneinfo.ZoneInfo(match[1] if match else zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        raise ValueError(
            f"The time zone {zone!r} is not known here. Install the package tzdata, or convert the "
            "times to a zone such as 'Europe/Paris'."
        ) from None


def portable(zone: Any) -> Zone:
    """The name of any library's zone, or the zone itself if it has none."""
    name = str(getattr(zone, "key", None) or getattr(zone, "zone", None) or zone)
    if isinstance(zone, dt.timezone):  # Its own name may be any text.
        return str(_fixed(zone.utcoffset(None).total_seconds()))
    if (seconds := offset_seconds(name)) is not None:
        return str(_fixed(seconds))
    try:
        return str(getattr(_rules(name), "key", "")) or zone
    except ValueError:
        return zone


def _offset_at(instant: dt.datetime, rules: dt.tzinfo) -> dt.timedelta | None:
    return instant.replace(tzinfo=dt.UTC).astimezone(rules).utcoffset()


def local_times(instants: Array, zone: Zone) -> Array:
    """What the zone's clocks show at some instants of UTC. Both are datetime64[us]."""
    rules = _rules(zone)
    if isinstance(rules, dt.timezone):
        return instants + np.timedelta64(rules.utcoffset(None), "us")
    known = ~np.isnat(instants)
    distinct, index = np.unique(instants[known], return_inverse=True)
    offsets = np.array([_offset_at(x, rules) for x in distinct.tolist()], "timedelta64[us]")
    result = instants.copy()
    result[known] += offsets[index]
    return result


def zone_with_offsets(instants: Array, offsets: Array) -> str | None:
    """A zone whose clocks had these offsets at these instants, or None if there is none.

    Text keeps only its offsets. If several zones fit them, the result is one of the largest group
    that go on agreeing with each other after the last instant.
    """
    if (offsets == offsets[0]).all():
        return str(_fixed(offsets[0] / np.timedelta64(1, "s")))
    order = np.argsort(instants, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))
    spread = np.linspace(0, len(order) - 1, _CHECKED_ROWS).astype(int)
    rows = order[np.unique(np.concatenate([changes, changes + 1, spread]))]
    evidence = list(zip(instants[rows].tolist(), offsets[rows].tolist(), strict=True))
    future = (instants.max() + _DAY * np.arange(_DAYS_AHEAD)).tolist()

    names_by_future = defaultdict(list)
    for name in sorted(x for x in zoneinfo.available_timezones() if "/" in x):
        rules = zoneinfo.ZoneInfo(name)
        if all(_offset_at(instant, rules) == offset for instant, offset in evidence):
            names_by_future[tuple(_offset_at(day, rules) for day in future)].append(name)
    return max(names_by_future.values(), key=len)[0] if names_by_future else None


def lasting(zone: Zone, instants: Array) -> Zone:
    """A name for rules that have none, if one fits. "Local time" differs on another machine."""
    if isinstance(zone, str):
        return zone
    checked = np.append(instants, instants.max() + _DAY * np.arange(_DAYS_AHEAD))
    return zone_with_offsets(checked, local_times(checked, zone) - checked) or zone
