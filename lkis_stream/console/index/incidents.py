"""Puts alarm records into the index, and keeps its incidents few and true."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Literal

import msgspec

from lkis_stream.console.index import charts
from lkis_stream.console.index.file import Database, clipped, total
from lkis_stream.console.index.weeks import Tally, forget_before, week_of
from lkis_stream.report.wording import is_date

UNKNOWN = "unknown"  # as a resolution: no record that ended it was read

_MOST_CHANNELS = 10
_CLOCK_SECONDS = 300  # by which the clocks of daemons and brokers may differ
_NO_RECORD = "The stream's state has this incident open, but the topic no longer has its alarm."
_Word = Annotated[str, msgspec.Meta(min_length=1, max_length=128)]


class Blamed(msgspec.Struct):
    name: str
    observed: float | None = None
    expected: float | None = None
    share: float | None = None
    kind: _Word = "unusual"


class Alarm(msgspec.Struct):
    """An alarm record of any release, with any cause and resolution. Its trace is parsed only when it is shown."""

    id: _Word
    status: Literal["firing", "resolved"]
    stream: str
    cause: _Word = "anomaly"
    resolution: _Word | None = None
    summary: str = ""
    started_at: float | None = None
    timestamp: float | None = None
    score: float | None = None
    peak_score: float | None = None
    channels: Sequence[Blamed] = ()
    model: _Word | None = None
    trace: msgspec.Raw = msgspec.Raw()


decode_alarm = msgspec.json.Decoder(Alarm).decode


def add(database: Database, alarms: Iterable[tuple[Alarm, float]]) -> None:
    """Each comes with its record's timestamp. A record that comes again changes nothing."""
    tally = Tally()
    for alarm, stamp in alarms:
        _add(database, alarm, stamp, tally)
    tally.write(database)


def trim(database: Database, most: int, chart_bytes: float) -> None:
    """Forget the oldest incidents and charts. Open ones stay."""
    if (excess := total(database, "incidents") - most) > 0:
        excess -= database.execute("SELECT count(*) FROM incidents WHERE resolution IS NULL").fetchone()[0]
        oldest = "SELECT number FROM incidents WHERE resolution IS NOT NULL ORDER BY number LIMIT ?"
        database.execute(f"DELETE FROM incidents WHERE number IN ({oldest})", (max(excess, 0),))
        forget_before(database, database.execute("SELECT min(at) FROM incidents").fetchone()[0])
    charts.trim(database, chart_bytes)


def doubt_open(database: Database) -> None:
    """Records were lost before they were read, and any of them may have ended an incident."""
    database.execute("UPDATE incidents SET resolution = ? WHERE resolution IS NULL", (UNKNOWN,))


def check_against_state(database: Database) -> None:
    """Mend what lost alarm records have left wrong. The alarms must have been read further than the state."""
    _end_forgotten(database)
    _open_untold(database)


def _end_forgotten(database: Database) -> None:
    """Those that a stream's later state knows nothing of, as after a daemon was started afresh."""
    database.execute(
        """UPDATE incidents INDEXED BY open_by_stream SET resolution = ?
        WHERE resolution IS NULL AND cause IN ('anomaly', 'silence') AND (
            SELECT min(last_heard > stamp + ? AND anomaly IS NOT id AND silence IS NOT id)
            FROM streams WHERE name = stream)""",
        (UNKNOWN, _CLOCK_SECONDS),
    )


def _open_untold(database: Database) -> None:
    troubled = database.execute("""
        SELECT name, streams.model, anomaly, anomaly_at, silence, last_time, last_heard
        FROM streams INDEXED BY streams_in_trouble
        LEFT JOIN incidents ON incidents.id IN (anomaly, silence) AND resolution IS NOT 'unknown'
        WHERE anomaly IS NOT NULL OR silence IS NOT NULL
        GROUP BY name, partition HAVING count(id) < (anomaly IS NOT NULL) + (silence IS NOT NULL)""").fetchall()
    for row in troubled:
        for cause, began in (("anomaly", row["anomaly_at"]), ("silence", row["last_time"])):
            database.execute(
                "UPDATE incidents SET resolution = NULL WHERE id = ? AND resolution = ?", (row[cause], UNKNOWN)
            )
            if row[cause] and not database.execute("SELECT 1 FROM incidents WHERE id = ?", (row[cause],)).fetchone():
                alarm = Alarm(row[cause], "firing", row["name"], cause, None, _NO_RECORD, began, model=row["model"])
                add(database, [(alarm, row["last_heard"] or 0.0)])


def _add(database: Database, alarm: Alarm, stamp: float, tally: Tally) -> None:
    known = database.execute("SELECT * FROM incidents WHERE id = ?", (alarm.id,)).fetchone()
    is_stand_in = known and known["summary"] == _NO_RECORD
    # An input that was made anew gives its ids out again.
    if is_stand_in or (known and known["started_at"] != alarm.started_at):
        database.execute("DELETE FROM incidents WHERE id = ?", (alarm.id,))
        known = None
    ends, stream = alarm.status == "resolved", clipped(alarm.stream)
    if known and (not ends or known["resolution"] not in (None, UNKNOWN)):
        return
    blamed = alarm.channels[:_MOST_CHANNELS]
    for channel in blamed:
        channel.name = clipped(channel.name)
    names = [*(known["names"].splitlines() if known else ()), *(channel.name for channel in blamed)]
    summary = clipped(alarm.summary or (f"{names[0]} is unusual." if names else f"An incident of {alarm.cause}."))
    # Release 0.1.0 gave no resolution.
    ending = (alarm.resolution or "recovered", alarm.timestamp, summary) if ends else (None, None, None)
    latest = (*ending, alarm.score, alarm.peak_score, "\n".join(dict.fromkeys(names)), msgspec.json.encode(blamed))
    columns = "resolution, ended_at, ending, score, peak_score, names, channels"
    if known:
        number, at = known["number"], known["at"]
        change = f"UPDATE incidents SET opening = channels, ({columns}) = (?,?,?,?,?,?,?) WHERE number = ?"
        database.execute(change, (*latest, number))
    else:
        at = alarm.started_at if alarm.started_at and is_date(alarm.started_at) else stamp
        first = alarm.id, stream, alarm.cause, at, week_of(at), stamp, alarm.started_at, summary, alarm.model
        number = database.execute(
            f"INSERT INTO incidents (id, stream, cause, at, week, stamp, started_at, summary, model, {columns})"
            " VALUES (?,?,?,?,?,?,?,?,?, ?,?,?,?,?,?,?)",
            (*first, *latest),
        ).lastrowid
        if not is_stand_in:
            tally.began(at, stream, alarm.cause, names)
    if ends:
        lasted = 0.0 if alarm.timestamp is None or alarm.started_at is None else alarm.timestamp - alarm.started_at
        tally.ended(at, stream, str(ending[0]), lasted)
    charts.store(database, number, alarm.status, alarm.trace)
