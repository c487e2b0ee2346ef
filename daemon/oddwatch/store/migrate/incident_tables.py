"""This module holds the SQL that creates the incident tables of `state.db` and fills them from an earlier format."""

TO_FORMAT_2 = """
    CREATE INDEX events_by_incident ON events (json_extract(event, '$.id'));
    CREATE TABLE incidents (id TEXT PRIMARY KEY, stream TEXT NOT NULL, started INTEGER NOT NULL, ended INTEGER,
                            kind TEXT NOT NULL, severity TEXT NOT NULL, worst INTEGER NOT NULL, cause TEXT NOT NULL,
                            repaired TEXT, event TEXT NOT NULL);
    CREATE INDEX incidents_by_start ON incidents (started, id, stream, ended, kind, severity, worst);
    CREATE TABLE members (entity TEXT, incident TEXT, PRIMARY KEY (entity, incident)) WITHOUT ROWID;
    CREATE INDEX members_by_incident ON members (incident);
    CREATE TABLE evidence (incident TEXT, subject TEXT, rule TEXT, since INTEGER NOT NULL, time INTEGER NOT NULL,
                           entry TEXT NOT NULL, PRIMARY KEY (incident, subject, rule));
    CREATE TRIGGER incident_ends AFTER DELETE ON incidents BEGIN
        DELETE FROM members WHERE incident = old.id;
        DELETE FROM evidence WHERE incident = old.id;
    END;
    INSERT INTO incidents
        SELECT own.id, last.stream, own.started,
               CASE json_extract(last.event, '$.state') WHEN 'resolved' THEN last.time END,
               json_extract(last.event, '$.kind'), json_extract(last.event, '$.severity'), own.worst,
               json_extract(fired.event, '$.summary'), NULL, last.event
        FROM (SELECT json_extract(event, '$.id') AS id, min(time) AS started, max(number) AS last,
                     max(CASE json_extract(event, '$.state') WHEN 'firing' THEN number END) AS fired,
                     max(CASE json_extract(event, '$.severity') WHEN 'critical' THEN 2 WHEN 'warning' THEN 1 ELSE 0 END)
                         AS worst
              FROM events GROUP BY 1) AS own
        JOIN events AS last ON last.number = own.last
        JOIN events AS fired ON fired.number = coalesce(own.fired, own.last)
        ORDER BY own.started;
    INSERT OR IGNORE INTO members
        SELECT value, json_extract(event, '$.id') FROM events, json_each(event, '$.entities')
"""
"""Format 2 adds the tables of incidents, and fills them from the stored events."""

TO_FORMAT_3 = """
    DROP TRIGGER incident_ends;
    CREATE TABLE findings (incident TEXT, id TEXT, since INTEGER NOT NULL, time INTEGER NOT NULL, entry TEXT NOT NULL,
                           outcome TEXT, PRIMARY KEY (incident, id));
    INSERT INTO findings
        SELECT incident, rule || '/' || subject || '/?', since, time, entry, NULL FROM evidence ORDER BY rowid;
    DROP TABLE evidence;
    CREATE TABLE timeline (number INTEGER PRIMARY KEY, incident TEXT NOT NULL, time INTEGER NOT NULL,
                           type TEXT NOT NULL, summary TEXT NOT NULL, author TEXT NOT NULL, comment TEXT NOT NULL,
                           recorded TEXT, severity TEXT);
    CREATE INDEX timeline_by_incident ON timeline (incident);
    CREATE TRIGGER incident_ends AFTER DELETE ON incidents BEGIN
        DELETE FROM members WHERE incident = old.id;
        DELETE FROM findings WHERE incident = old.id;
        DELETE FROM timeline WHERE incident = old.id;
    END;

    CREATE TEMP TABLE past AS
        SELECT number, json_extract(event, '$.id') AS incident, time, json_extract(event, '$.summary') AS summary,
               json_extract(event, '$.severity') AS severity, json_array_length(event, '$.entities') AS size,
               CASE json_extract(event, '$.severity') WHEN 'critical' THEN 2 WHEN 'warning' THEN 1 ELSE 0 END AS rank
        FROM events WHERE json_extract(event, '$.state') = 'firing';
    CREATE INDEX temp.past_by_incident ON past (incident);

    ALTER TABLE incidents ADD COLUMN peak TEXT;
    ALTER TABLE incidents ADD COLUMN outcome TEXT;
    UPDATE incidents SET peak = (
        SELECT events.event FROM past JOIN events USING (number) WHERE past.incident = incidents.id
        ORDER BY rank DESC, size DESC, number LIMIT 1);
    UPDATE incidents SET cause = json_extract(peak, '$.summary') WHERE peak IS NOT NULL;
    UPDATE incidents SET outcome = (
        SELECT CASE WHEN said LIKE '% was accepted as normal after %' THEN 'accepted'
                    WHEN said LIKE '% was marked as repaired after %' THEN 'repaired'
                    WHEN said LIKE '% was allowed again %' THEN 'repaired'
                    WHEN said LIKE '% is back to normal after %' OR said LIKE '% is reporting again %' THEN 'recovered'
                    WHEN said LIKE '% has a new baseline after %' OR said LIKE '% can no longer be %' THEN 'expired'
                    ELSE 'removed' END
        FROM (SELECT json_extract(event, '$.summary') AS said)) WHERE ended IS NOT NULL;

    CREATE TEMP TABLE entries (incident, stage, place, time, type, summary, author, comment, recorded, severity);
    INSERT INTO entries
        SELECT incident, 1, number, past.time,
               CASE WHEN number = (SELECT min(number) FROM past AS own WHERE own.incident = past.incident)
                         AND past.time <= started THEN 'fired' ELSE 'changed' END,
               summary, '', '', NULL, past.severity
        FROM past JOIN incidents ON id = incident;
    INSERT INTO entries
        SELECT id, 0, 0, started, 'fired', cause, '', '', NULL, severity FROM incidents
        WHERE id NOT IN (SELECT incident FROM entries WHERE type = 'fired');
    INSERT INTO entries
        SELECT id, 2, 0, ifnull((SELECT max(time) FROM past WHERE incident = id), started), 'acknowledged',
               'Acknowledged.', json_extract(note, '$.by'), json_extract(note, '$.comment'),
               json_extract(note, '$.time'), NULL
        FROM (SELECT id, json_extract(CAST(alert AS TEXT), '$.acknowledged') AS note FROM alerts)
        JOIN incidents USING (id) WHERE note IS NOT NULL;
    INSERT INTO entries
        SELECT id, 3, 0, ended, 'accepted', 'Accepted as normal.', '', '', NULL, NULL FROM incidents
        WHERE outcome = 'accepted';
    INSERT INTO entries
        SELECT id, CASE outcome WHEN 'repaired' THEN 3 ELSE 5 END, 0, ifnull(ended, started), 'repaired',
               'Marked as repaired.', json_extract(repaired, '$.by'), json_extract(repaired, '$.comment'),
               json_extract(repaired, '$.time'), NULL
        FROM incidents WHERE repaired IS NOT NULL;
    INSERT INTO entries
        SELECT id, 4, 0, ended, 'resolved', json_extract(event, '$.summary'), '', '', NULL, NULL FROM incidents
        WHERE ended IS NOT NULL;
    INSERT INTO timeline
        SELECT NULL, incident, time, type, summary, author, comment, recorded, severity FROM entries
        ORDER BY incident, stage, place;
    DROP TABLE entries;
    DROP TABLE past
"""
"""Format 3 keys the evidence by finding, and gives each incident a peak, an outcome and a timeline.

These come from the events that retention has left, the acknowledgement of a firing alert, and the mark of a repair. The
outcome is what the last event said, which an earlier release did not always have the readings to say.
"""
