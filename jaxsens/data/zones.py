"""Time zones, written as an offset or as an abbreviation. An abbreviation with several meanings is never guessed."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from jaxsens.data.cells import Column, Table

_ABBREVIATION = "(?:[A-Z]{1,4}T|UTC|MSK|WIB|Z)"
ZONE = rf"(?:Z|UTC|GMT)?[-+]\d\d(?::?\d\d)?(?: \(?{_ABBREVIATION}\)?)?|(?:UTC|GMT)[-+]\d(?::\d\d)?|{_ABBREVIATION}"

_ZONES_BY_HOURS = {
    -10: "HST", -9: "AKST", -8: "AKDT", -7: "PDT MST", -6: "MDT", -5: "CDT EST", -4: "EDT", -3: "ADT BRT ART",
    -2.5: "NDT", 0: "Z UT UTC GMT WET", 1: "CET MET WEST WAT", 2: "CEST MEST EET SAST CAT", 3: "EEST MSK EAT IDT",
    5: "PKT", 7: "WIB", 8: "HKT SGT AWST", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT",
    12: "NZST", 13: "NZDT",
}  # fmt: skip
_HOURS = {name: hours for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}
# These mean other things elsewhere (CST in China, IST in India), so they count only beside their other season.
_BESIDE = {
    ("CST", "CDT"): -6, ("PST", "PDT"): -8, ("AST", "ADT"): -4, ("NST", "NDT"): -3.5, ("BST", "GMT"): 1,
    ("IST", "IDT"): 2,
}  # fmt: skip


def to_offsets(column: Column, zones: Sequence[str], which: np.ndarray) -> np.ndarray | None:
    """Local time less UTC in seconds, for cells whose zone is `zones[which]`.

    None if the whole table is in one zone of unknown offset, since its times then need no conversion.
    """
    hours = [_hours(zone) for zone in zones]
    if None in hours:
        seen = _zones_in(column.table) | set(zones) - {""}
        settled = {name: value for (name, other), value in _BESIDE.items() if other in seen}
        hours = [settled.get(zone, value) for zone, value in zip(zones, hours, strict=True)]
        if None in hours and len(seen) == 1:
            return None
        if None in hours:
            index = hours.index(None)
            raise column.error(
                int((which == index).argmax()),
                f"is in {zones[index]}, which does not name one offset from UTC, while other cells are in "
                f"{min(seen - {zones[index]})}; write its offset instead, as in 14:05:00+05:30",
            )
    return 3600 * np.array(hours, float)[which]


def _hours(zone: str) -> float | None:
    if offset := re.search(r"([-+])(\d\d?):?(\d\d)?", zone):
        return (-1 if offset[1] == "-" else 1) * (int(offset[2]) + int(offset[3] or 0) / 60)
    return _HOURS.get(zone) if zone else 0.0


def _zones_in(table: Table) -> set[str]:
    """The time zones written anywhere in the table. All columns count, since a wait is the difference of two."""
    pattern = rf"\d:\d\d(?:[.,]\d+)? ?(?i:[ap]\.?m\b\.?)? ?(?P<zone>{ZONE})(?: \d{{4}})?$"
    extracted = (pc.extract_regex(column.cells, pattern).drop_null() for column in table.columns if column.is_text)
    return {zone for parts in extracted for zone in pc.unique(pc.struct_field(parts, "zone")).to_pylist()}
