-- Any change here needs a new VERSION in file.py, and then every index is built again.

CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID;  -- JSON, such as how far a topic has been read

CREATE TABLE incidents (
    number INTEGER PRIMARY KEY,  -- in the order of arrival
    id TEXT NOT NULL UNIQUE,
    stream TEXT NOT NULL,
    cause TEXT NOT NULL,
    resolution TEXT,             -- NULL while it is open
    at REAL NOT NULL,            -- started_at, or the record's timestamp where that is no date
    week INTEGER NOT NULL,       -- of that
    stamp REAL NOT NULL,         -- the timestamp of its first record
    started_at REAL,
    ended_at REAL,
    score REAL,                  -- the latest
    peak_score REAL,
    summary TEXT NOT NULL,       -- the sentences of its first and its last record
    ending TEXT,
    names TEXT NOT NULL,         -- of the channels that either record blames, a line each
    channels BLOB NOT NULL,      -- JSON, from the latest record
    opening BLOB,                -- and from the first, once there is a later one
    model TEXT
);
CREATE INDEX incidents_by_time ON incidents (at, id, stream, names, peak_score, resolution);  -- all that a search needs
CREATE INDEX incidents_by_stream ON incidents (stream, at);
CREATE INDEX incidents_by_peak ON incidents (week, peak_score) WHERE peak_score > 0;
CREATE INDEX open_by_time ON incidents (at, id) WHERE resolution IS NULL;
CREATE INDEX open_by_stream ON incidents (stream, cause) WHERE resolution IS NULL;

CREATE TABLE charts (incident INTEGER NOT NULL, part TEXT NOT NULL, trace BLOB NOT NULL, UNIQUE (incident, part));

-- Counted as incidents arrive, so that a summary costs the same however many there were.
CREATE TABLE weeks (
    week INTEGER, kind TEXT, name TEXT, count INTEGER, seconds REAL, PRIMARY KEY (week, kind, name)
) WITHOUT ROWID;

CREATE TABLE streams (
    name TEXT,
    partition INTEGER,           -- -1 for one that only the learner knows
    position INTEGER,            -- of its record in the state topic
    model TEXT,
    muted INTEGER NOT NULL DEFAULT 0,
    drifting INTEGER NOT NULL DEFAULT 0,
    last_time REAL,
    last_heard REAL,
    score REAL,
    anomaly TEXT,                -- the ids of its open incidents, by its state
    anomaly_at REAL,
    silence TEXT,
    obeyed BLOB,
    learning TEXT,               -- why it has no model
    seconds_left REAL,
    trouble INTEGER,             -- by the alarms, which are fresher than its state: see below
    rank INTEGER AS (            -- its place in views.streams.STATES
        coalesce(trouble, CASE WHEN muted THEN 3 WHEN drifting THEN 2 WHEN learning IS NULL THEN 5 ELSE 4 END)
    ),
    PRIMARY KEY (name, partition)
) WITHOUT ROWID;
CREATE INDEX streams_by_rank ON streams (rank, name, partition, model);
CREATE INDEX streams_in_trouble ON streams (anomaly, silence) WHERE anomaly IS NOT NULL OR silence IS NOT NULL;

CREATE TABLE recent (name TEXT, partition INTEGER, rows BLOB NOT NULL, UNIQUE (name, partition));
CREATE TABLE models (id TEXT PRIMARY KEY, period REAL, channel_count INTEGER, first_channels BLOB, channels BLOB);

-- Inserting a name here works its `trouble` out again: 0 in alarm, 1 silent, NULL neither.
CREATE VIEW to_review (name) AS SELECT NULL;
CREATE TRIGGER review INSTEAD OF INSERT ON to_review BEGIN
    UPDATE streams SET trouble = (
        SELECT min(cause = 'silence') FROM incidents INDEXED BY open_by_stream WHERE stream = new.name AND resolution IS NULL
    ) WHERE name = new.name;
END;
CREATE TRIGGER opened AFTER INSERT ON incidents WHEN new.resolution IS NULL BEGIN
    INSERT INTO to_review VALUES (new.stream);
END;
CREATE TRIGGER ended AFTER UPDATE OF resolution ON incidents BEGIN INSERT INTO to_review VALUES (new.stream); END;
CREATE TRIGGER dropped AFTER DELETE ON incidents WHEN old.resolution IS NULL BEGIN
    INSERT INTO to_review VALUES (old.stream);
END;
CREATE TRIGGER admitted AFTER INSERT ON streams BEGIN INSERT INTO to_review VALUES (new.name); END;

CREATE TABLE totals (incidents INTEGER, chart_bytes INTEGER, streams INTEGER);
INSERT INTO totals VALUES (0, 0, 0);
CREATE TRIGGER incident_added AFTER INSERT ON incidents BEGIN UPDATE totals SET incidents = incidents + 1; END;
CREATE TRIGGER incident_removed AFTER DELETE ON incidents BEGIN
    UPDATE totals SET incidents = incidents - 1;
    DELETE FROM charts WHERE incident = old.number;
END;
CREATE TRIGGER chart_added AFTER INSERT ON charts BEGIN
    UPDATE totals SET chart_bytes = chart_bytes + length(new.trace);
END;
CREATE TRIGGER chart_removed AFTER DELETE ON charts BEGIN
    UPDATE totals SET chart_bytes = chart_bytes - length(old.trace);
END;
CREATE TRIGGER stream_added AFTER INSERT ON streams BEGIN UPDATE totals SET streams = streams + 1; END;
CREATE TRIGGER stream_removed AFTER DELETE ON streams BEGIN
    UPDATE totals SET streams = streams - 1;
    DELETE FROM recent WHERE name = old.name AND partition = old.partition;
END;
