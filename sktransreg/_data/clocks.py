"""The clock on which a column of times is fitted, and new times on that clock.

Cycles of the day and the week follow the local clock, so the fit learns one zone for each column.
"""

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .cells import Column, days, from_days
from .zones import Zone, lasting, local_times, zone_with_offsets


def learn_zone(column: Column, name: str) -> Zone | None:
    """The zone of a column of training times, or None if they have none."""
    if column.instants is None:
        return None
    zoned = ~np.isnat(column.instants)
    instants = column.instants[zoned]
    if not zoned.any():
        return None
    if column.zone is not None:
        return lasting(column.zone, instants)
    # Days as floats resolve about a microsecond, and offsets are whole seconds.
    offsets = from_days(column.values[zoned] - days(instants), "duration")
    offsets = (offsets + np.timedelta64(500, "ms")).astype("timedelta64[s]")
    zone = zone_with_offsets(instants, offsets)
    if zone is None:
        warn(
            f"The column {name!r} has times from several zones, so its cycles follow UTC.",
            remedy="Convert it to one zone, or drop the zones to keep each row's own clock.",
        )
    return zone or "UTC"


def on_clock(column: Column, zone: Zone | None) -> Array:
    """The times as days on the zone's clock. If either has no zone, a time stays as written."""
    if zone is None or column.instants is None:
        return column.values
    converted = days(local_times(column.instants, zone))
    return np.where(np.isnat(column.instants), column.values, converted)


def warn_if_zones_differ(column: Column, name: str, zone: Zone | None) -> None:
    """Warn of times with no zone where the fit has one, or the reverse. They may be hours off."""
    known = ~np.isnan(column.values)
    zoned = np.zeros_like(known) if column.instants is None else ~np.isnat(column.instants)
    unmatched = known & (zoned if zone is None else ~zoned)
    if not unmatched.any():
        return
    example = from_days(column.values[unmatched][:1], "time").astype("datetime64[s]")[0]
    if zone is None:
        finding = (
            f"The column {name!r} was fitted with no time zone, but these times have one. Each is "
            f"read on its own clock, such as {example}."
        )
        remedy = "Convert them to the zone of the training rows, and then drop the zone."
    else:
        finding = (
            f"The column {name!r} has times with no time zone, such as {example}. They are read "
            f"as local times in the fit's zone, {zone}."
        )
        remedy = "Give them their zone, as tz_localize or replace_time_zone does."
    warn(finding, remedy=remedy, cause="zone")
