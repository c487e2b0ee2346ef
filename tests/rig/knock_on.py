"""This module makes up a feed in which a storm at Oslo holds aircraft that flights at five other airports wait for."""

from tests.rig.flights import as_events, at, timetable

STORM_HOURS = 30, 34
_RETURN_HOURS = 3


def storm_with_rotations(stop=48):
    """Return the updates that are seen before the hour `stop`.

    Oslo's flights leave five hours late during the storm. The aircraft of every second flight from Oslo is due to fly
    back three hours later, under a flight number from 1001 on, and then leaves just as late.
    """

    def fate(flight):
        return 300 if STORM_HOURS[0] <= flight["due"] < STORM_HOURS[1] else None

    outward = timetable(44, fate=fate)
    back = [
        flight | {"due": flight["due"] + _RETURN_HOURS, "flight": flight["flight"] + 1000, "origin": flight["dest"]}
        for flight in outward[::2]
    ]
    updates = as_events([*outward, *(flight | {"dest": "OSL"} for flight in back)])
    return [fields | {"tail": f"LN-{int(fields['flight']) % 1000}"} for fields in updates if fields["seen"] < at(stop)]
