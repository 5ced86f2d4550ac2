-- The changes of ../sqlite, whose comments explain them.

ALTER TABLE session RENAME COLUMN counted TO is_indexed;
ALTER TABLE session
    DROP CONSTRAINT session_pkey,
    ADD COLUMN sender        TEXT COLLATE "C" NOT NULL DEFAULT '',
    ADD COLUMN is_proved     BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN port_id       BYTEA NOT NULL DEFAULT '',
    ADD COLUMN called        BYTEA NOT NULL DEFAULT '',
    ADD COLUMN imsi          BYTEA NOT NULL DEFAULT '',
    ADD COLUMN nsapi         BYTEA NOT NULL DEFAULT '',
    ADD COLUMN placed_ms     BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN accounts      TEXT COLLATE "C" NOT NULL DEFAULT '',
    ADD COLUMN granted_until BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN lease_count   BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN leased_until  BIGINT NOT NULL DEFAULT 0;

UPDATE session SET
    sender = origin_realm || ' ' || CASE WHEN client = '' THEN lower(origin_host) ELSE client END,
    placed_ms = started_ms,
    granted_until = CASE WHEN client <> '' AND closed_by IS NOT NULL THEN authorized_until ELSE ends END;

ALTER TABLE session ADD PRIMARY KEY (id, sender);

UPDATE session SET
    port_id = decode(split_part(held.device, ',', 6), 'hex'),
    called = decode(split_part(held.device, ',', 4), 'hex'),
    imsi = decode(split_part(held.device, ',', 2), 'hex'),
    nsapi = decode(split_part(held.device, ',', 3), 'hex'),
    accounts = CASE
        WHEN held.account = '*' THEN ''
        WHEN held.is_started = 1 THEN held.account || ',running+'
        WHEN held.account <> '' THEN held.account || ',expected'
        ELSE ''
    END,
    lease_count = held.count,
    leased_until = held.ends,
    is_indexed = 1
FROM (
    SELECT session, subscriber, count(*) AS count, max(ends) AS ends, max(device) AS device,
        max(account) AS account, max(is_started) AS is_started
    FROM lease WHERE client <> '' AND ends > extract(epoch FROM now()) GROUP BY session, subscriber
) AS held
WHERE held.session = session.id AND held.subscriber = session.subscriber;

ALTER TABLE lease RENAME COLUMN client TO sender;
ALTER TABLE lease
    DROP COLUMN nas_address,
    DROP COLUMN nas_name,
    DROP COLUMN device,
    DROP COLUMN since_ms,
    DROP COLUMN account,
    DROP COLUMN former_account,
    DROP COLUMN is_started;

ALTER TABLE subscriber ADD COLUMN failures_by_sender TEXT COLLATE "C";
UPDATE subscriber SET failures_by_sender = '[{"count":' || failures || ',"last_ms":' || failed_ms || '}]'
WHERE failures > 0;
ALTER TABLE subscriber DROP COLUMN failures, DROP COLUMN failed_ms, DROP COLUMN failed_request;

CREATE TABLE accounting_sender (
    sender TEXT COLLATE "C" PRIMARY KEY
);

CREATE TABLE peer_state (
    host     TEXT COLLATE "C" PRIMARY KEY,
    state_id BIGINT NOT NULL
);
