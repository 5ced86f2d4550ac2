-- Keys sessions by their sender, and moves into them what leases knew about their use.
-- A sender is a realm, a space, and a RADIUS client or else a host, all in lower case.

ALTER TABLE session RENAME TO session_1;
ALTER TABLE lease RENAME TO lease_1;
DROP INDEX session_by_subscriber;
DROP INDEX lease_by_age;

-- Session-Ids count up, so a new row goes to the end. Any further index would scatter each
-- login's writes, which is why only the sessions that have a cap or a lease are in one.
CREATE TABLE session (
    id               TEXT NOT NULL,
    sender           TEXT NOT NULL,
    is_proved        INTEGER NOT NULL,  -- whether its link proved the sender
    subscriber       TEXT NOT NULL,
    application      INTEGER NOT NULL,
    origin_host      TEXT NOT NULL,
    origin_realm     TEXT NOT NULL,
    via              TEXT,              -- the peer that it came through
    client           TEXT NOT NULL,     -- a gateway's RADIUS client, or empty
    nas_address      BLOB,              -- 16 octets, with IPv4 in its mapped form
    nas_name         TEXT NOT NULL,     -- this and the next six: see src/session/place.rs
    port             INTEGER,
    port_id          BLOB NOT NULL,
    called           BLOB NOT NULL,
    station          TEXT NOT NULL,
    imsi             BLOB NOT NULL,
    nsapi            BLOB NOT NULL,
    placed_ms        INTEGER NOT NULL,  -- since when it has been there
    accounts         TEXT NOT NULL,     -- see src/session/accounts.rs
    address          INTEGER,
    started_ms       INTEGER NOT NULL,
    authorized_until INTEGER NOT NULL,  -- then it needs a new proof of identity
    timeout_at       INTEGER NOT NULL,  -- its Session-Timeout
    granted_until    INTEGER NOT NULL,  -- until then it may be online; 0 once that is withdrawn
    ends             INTEGER NOT NULL,  -- from then on it is not online
    lease_count      INTEGER NOT NULL,  -- how many leases its last Accept gave
    leased_until     INTEGER NOT NULL,  -- and until when
    is_indexed       INTEGER NOT NULL,
    is_of_eap        INTEGER NOT NULL,
    opened_by        INTEGER NOT NULL,  -- End-to-End ids, by which duplicates are known
    closed_by        INTEGER,
    PRIMARY KEY (id, sender)
) STRICT, WITHOUT ROWID;

-- Addresses are 16 octets, with IPv4 in its mapped form.
CREATE TABLE lease (
    address     BLOB PRIMARY KEY,  -- the first of a prefix
    length      INTEGER NOT NULL,  -- of the prefix; 32 in IPv4
    pool        TEXT NOT NULL,
    subscriber  TEXT NOT NULL,     -- its holder, or its last one
    session     TEXT NOT NULL,     -- empty while it is only set aside
    sender      TEXT NOT NULL,     -- its session's, but empty in Mobile IP
    ends        INTEGER NOT NULL,  -- it is free from then on
    dhcp_client TEXT,
    dhcp_server INTEGER
) STRICT, WITHOUT ROWID;

INSERT INTO lease
SELECT address, length, pool, subscriber, session, client, ends, dhcp_client, dhcp_server
FROM lease_1;

-- A session's leases all had the same device and Acct-Session-Id. An id of * stood for several,
-- which are not known. A RADIUS session that a Stop has ended can be resumed.
INSERT INTO session
SELECT old.id,
    old.origin_realm || ' ' || iif(old.client = '', lower(old.origin_host), old.client),
    0, old.subscriber, old.application, old.origin_host, old.origin_realm, old.via, old.client,
    old.nas_address, old.nas_name, old.port,
    coalesce(unhex(held.device ->> 5), x''), coalesce(unhex(held.device ->> 3), x''), old.station,
    coalesce(unhex(held.device ->> 1), x''), coalesce(unhex(held.device ->> 2), x''),
    old.started_ms,
    CASE
        WHEN held.account = '*' THEN ''
        WHEN held.is_started THEN held.account || ',running+'
        WHEN held.account <> '' THEN held.account || ',expected'
        ELSE ''
    END,
    old.address, old.started_ms, old.authorized_until, old.timeout_at,
    iif(old.client <> '' AND old.closed_by IS NOT NULL, old.authorized_until, old.ends), old.ends,
    coalesce(held.count, 0), coalesce(held.ends, 0),
    old.counted OR held.count IS NOT NULL, old.is_of_eap, old.opened_by, old.closed_by
FROM session_1 AS old LEFT JOIN (
    SELECT session, subscriber, count(*) AS count, max(ends) AS ends,
        '["' || replace(max(device), ',', '","') || '"]' AS device,
        max(account) AS account, max(is_started) AS is_started
    FROM lease_1 WHERE client <> '' AND ends > unixepoch() GROUP BY session, subscriber
) AS held ON held.session = old.id AND held.subscriber = old.subscriber;

DROP TABLE session_1;
DROP TABLE lease_1;
CREATE INDEX session_by_subscriber ON session (subscriber) WHERE is_indexed = 1;
CREATE INDEX lease_by_age ON lease (pool, length, ends);

-- Wrong passwords are counted for each sender: see src/store/failures.rs.
ALTER TABLE subscriber ADD COLUMN failures_by_sender TEXT;
UPDATE subscriber SET failures_by_sender = '[{"count":' || failures || ',"last_ms":' || failed_ms || '}]'
WHERE failures > 0;
ALTER TABLE subscriber DROP COLUMN failures;
ALTER TABLE subscriber DROP COLUMN failed_ms;
ALTER TABLE subscriber DROP COLUMN failed_request;

-- The senders from which a Start has come, where a pool has an offer time.
CREATE TABLE accounting_sender (
    sender TEXT PRIMARY KEY
) STRICT, WITHOUT ROWID;

-- The last Origin-State-Id of each peer whose restart ends its sessions.
CREATE TABLE peer_state (
    host     TEXT PRIMARY KEY,
    state_id INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
