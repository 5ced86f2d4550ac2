-- Times are Unix seconds unless their name says otherwise.

CREATE TABLE subscriber (
    name     TEXT PRIMARY KEY,  -- without the realm, in Unicode form NFC
    password BLOB,              -- as given: CHAP cannot work from a hash
    address  INTEGER UNIQUE,    -- a fixed IPv4 address
    pool     TEXT,
    k        BLOB,
    opc      BLOB,
    mip_spi  INTEGER,
    mip_key  BLOB
) STRICT, WITHOUT ROWID;

CREATE TABLE session (
    id           TEXT PRIMARY KEY,
    subscriber   TEXT NOT NULL,
    origin_host  TEXT NOT NULL,
    origin_realm TEXT NOT NULL,
    via          TEXT,  -- the peer that it came through
    started      INTEGER NOT NULL,
    authorized_until INTEGER NOT NULL,  -- then it needs a new proof of identity
    expires      INTEGER NOT NULL   -- then it is forgotten
) STRICT, WITHOUT ROWID;

CREATE INDEX session_by_expiry ON session (expires);

CREATE TABLE accounting (
    id            INTEGER PRIMARY KEY AUTOINCREMENT,
    received_ms   INTEGER NOT NULL,
    session_id    TEXT NOT NULL,
    record_number INTEGER NOT NULL,
    -- Tells apart records that share a number but report different things.
    variant       BLOB NOT NULL,
    via           TEXT,
    request       BLOB NOT NULL,  -- the whole ACR, less any password or key
    UNIQUE (session_id, record_number, variant)
) STRICT;
