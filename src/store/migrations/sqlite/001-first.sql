-- Times are Unix seconds unless their name says otherwise. ../postgres has the same schema.

CREATE TABLE subscriber (
    name           TEXT PRIMARY KEY,  -- without the realm, in Unicode form NFC
    password       BLOB,              -- as given: CHAP cannot work from a hash
    password_hash  TEXT,              -- in place of it, for PAP alone
    address        INTEGER,           -- a fixed IPv4 address
    pool           TEXT,
    profile        TEXT,
    reply          BLOB,              -- AVPs
    disabled       INTEGER NOT NULL,
    expires        INTEGER,
    max_sessions   INTEGER,
    k              BLOB,
    opc            BLOB,
    otp            TEXT,              -- a challenge and its response
    mip_spi        INTEGER,
    mip_key        BLOB,
    mip_algorithm  TEXT,              -- hmac-md5 if there is none
    failures       INTEGER NOT NULL,  -- wrong passwords in a row
    failed_ms      INTEGER NOT NULL,
    failed_request INTEGER NOT NULL   -- a digest of the last, by which its duplicate is known
) STRICT, WITHOUT ROWID;

CREATE UNIQUE INDEX subscriber_by_address ON subscriber (address) WHERE address IS NOT NULL;

-- Session-Ids count up, so a new row goes to the end. Any further index would scatter each
-- login's writes, which is why only the sessions under a cap have one.
CREATE TABLE session (
    id               TEXT PRIMARY KEY,
    subscriber       TEXT NOT NULL,
    application      INTEGER NOT NULL,
    origin_host      TEXT NOT NULL,
    origin_realm     TEXT NOT NULL,
    via              TEXT,              -- the peer that it came through
    client           TEXT NOT NULL,     -- a gateway's RADIUS client, or empty
    nas_address      BLOB,              -- 16 octets, with IPv4 in its mapped form
    nas_name         TEXT NOT NULL,     -- NAS-Identifier, or empty
    station          TEXT NOT NULL,     -- Calling-Station-Id, or empty
    port             INTEGER,
    address          INTEGER,
    started_ms       INTEGER NOT NULL,
    authorized_until INTEGER NOT NULL,  -- then it needs a new proof of identity
    timeout_at       INTEGER NOT NULL,  -- its Session-Timeout
    ends             INTEGER NOT NULL,  -- then it is over, and soon forgotten
    counted          INTEGER NOT NULL,  -- whether its subscriber has a cap
    is_of_eap        INTEGER NOT NULL,
    opened_by        INTEGER NOT NULL,  -- End-to-End ids, by which duplicates are known
    closed_by        INTEGER
) STRICT, WITHOUT ROWID;

CREATE INDEX session_by_subscriber ON session (subscriber) WHERE counted = 1;

CREATE TABLE accounting (
    id            INTEGER PRIMARY KEY AUTOINCREMENT,
    received_ms   INTEGER NOT NULL,
    session_id    TEXT NOT NULL,
    record_number INTEGER NOT NULL,
    -- Tells apart records that share a number but report different things.
    variant       BLOB NOT NULL,
    via           TEXT,
    -- The same for all records that may share their counters.
    part          BLOB NOT NULL,
    subscriber    TEXT,           -- whom the session was granted to, if we know
    request       BLOB NOT NULL,  -- the whole ACR, less any password or key
    evidence      BLOB,           -- if it came signed: see src/cms/evidence.rs
    UNIQUE (session_id, record_number, variant)
) STRICT;

CREATE INDEX accounting_by_time ON accounting (received_ms);

-- By a digest of K and OPc.
CREATE TABLE sim (
    card     BLOB PRIMARY KEY,
    sequence INTEGER NOT NULL  -- the highest SQN given out
) STRICT, WITHOUT ROWID;

-- AKA vectors that have been fetched and not yet used.
CREATE TABLE stock (
    imsi       TEXT NOT NULL,
    is_simless INTEGER NOT NULL,
    vectors    BLOB NOT NULL,     -- see src/store/stocks.rs
    network    TEXT,              -- for EAP-AKA'
    secret     BLOB,              -- K_ue_aaa
    origin     BLOB,              -- a digest of the card or password, if that is in this store
    expires    INTEGER NOT NULL,
    PRIMARY KEY (imsi, is_simless)
) STRICT, WITHOUT ROWID;

CREATE INDEX stock_by_age ON stock (expires);

-- The pace of a subscriber's password exchanges.
CREATE TABLE exchange (
    imsi    TEXT PRIMARY KEY,
    paid_ms INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE otp (
    subscriber    TEXT NOT NULL,
    seed          TEXT NOT NULL,
    lowest        INTEGER NOT NULL,  -- the number of the last password used
    held_until_ms INTEGER NOT NULL,  -- while a challenge is open
    PRIMARY KEY (subscriber, seed)
) STRICT, WITHOUT ROWID;

CREATE TABLE realm_key (
    purpose TEXT PRIMARY KEY,
    secret  BLOB NOT NULL
) STRICT, WITHOUT ROWID;

-- Addresses are 16 octets, with IPv4 in its mapped form.
CREATE TABLE lease (
    address        BLOB PRIMARY KEY,  -- the first of a prefix
    length         INTEGER NOT NULL,  -- of the prefix; 32 in IPv4
    pool           TEXT NOT NULL,
    subscriber     TEXT NOT NULL,     -- its holder, or its last one
    session        TEXT NOT NULL,     -- empty while it is only set aside
    ends           INTEGER NOT NULL,  -- it is free from then on
    client         TEXT NOT NULL,     -- a realm, a space, and a RADIUS client or a host
    nas_address    BLOB,
    nas_name       TEXT NOT NULL,
    device         TEXT NOT NULL,     -- see src/home/leases/place.rs
    since_ms       INTEGER NOT NULL,  -- its first login
    account        TEXT NOT NULL,     -- its Acct-Session-Id, in hex
    former_account TEXT NOT NULL,     -- that of the holder before
    is_started     INTEGER NOT NULL,  -- whether a Start has come
    dhcp_client    TEXT,
    dhcp_server    INTEGER
) STRICT, WITHOUT ROWID;

CREATE INDEX lease_by_age ON lease (pool, length, ends);

-- Finds a subscriber's leases. Unlike an index, it keeps a row whose address has gone to another
-- until that subscriber's next lease, which spares each allocation a write to a far page.
CREATE TABLE holder (
    subscriber TEXT NOT NULL,
    address    BLOB NOT NULL,
    PRIMARY KEY (subscriber, address)
) STRICT, WITHOUT ROWID;

-- A run of addresses or prefixes in a pool.
CREATE TABLE span (
    lowest  BLOB PRIMARY KEY,
    highest BLOB NOT NULL,
    pool    TEXT NOT NULL,
    length  INTEGER NOT NULL,
    reached BLOB               -- each one up to this has a row in lease
) STRICT, WITHOUT ROWID;

-- A Mobile IP subscriber's latest home agent.
CREATE TABLE anchor (
    subscriber     TEXT PRIMARY KEY,
    session        TEXT NOT NULL,
    agent_address  INTEGER NOT NULL,
    foreign_server TEXT              -- in front of an agent in a visited network
) STRICT, WITHOUT ROWID;
