-- The schema of ../sqlite, whose comments explain it. Text sorts by its bytes, as it does there.

CREATE TABLE subscriber (
    name           TEXT COLLATE "C" PRIMARY KEY,
    password       BYTEA,
    password_hash  TEXT COLLATE "C",
    address        BIGINT,
    pool           TEXT COLLATE "C",
    profile        TEXT COLLATE "C",
    reply          BYTEA,
    disabled       BIGINT NOT NULL,
    expires        BIGINT,
    max_sessions   BIGINT,
    k              BYTEA,
    opc            BYTEA,
    otp            TEXT COLLATE "C",
    mip_spi        BIGINT,
    mip_key        BYTEA,
    mip_algorithm  TEXT COLLATE "C",
    failures       BIGINT NOT NULL,
    failed_ms      BIGINT NOT NULL,
    failed_request BIGINT NOT NULL
);

CREATE UNIQUE INDEX subscriber_by_address ON subscriber (address) WHERE address IS NOT NULL;

CREATE TABLE session (
    id               TEXT COLLATE "C" PRIMARY KEY,
    subscriber       TEXT COLLATE "C" NOT NULL,
    application      BIGINT NOT NULL,
    origin_host      TEXT COLLATE "C" NOT NULL,
    origin_realm     TEXT COLLATE "C" NOT NULL,
    via              TEXT COLLATE "C",
    client           TEXT COLLATE "C" NOT NULL,
    nas_address      BYTEA,
    nas_name         TEXT COLLATE "C" NOT NULL,
    station          TEXT COLLATE "C" NOT NULL,
    port             BIGINT,
    address          BIGINT,
    started_ms       BIGINT NOT NULL,
    authorized_until BIGINT NOT NULL,
    timeout_at       BIGINT NOT NULL,
    ends             BIGINT NOT NULL,
    counted          BIGINT NOT NULL,
    is_of_eap        BIGINT NOT NULL,
    opened_by        BIGINT NOT NULL,
    closed_by        BIGINT
);

CREATE INDEX session_by_subscriber ON session (subscriber) WHERE counted = 1;

CREATE TABLE accounting (
    id            BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    received_ms   BIGINT NOT NULL,
    session_id    TEXT COLLATE "C" NOT NULL,
    record_number BIGINT NOT NULL,
    variant       BYTEA NOT NULL,
    via           TEXT COLLATE "C",
    part          BYTEA NOT NULL,
    subscriber    TEXT COLLATE "C",
    request       BYTEA NOT NULL,
    evidence      BYTEA,
    UNIQUE (session_id, record_number, variant)
);

CREATE INDEX accounting_by_time ON accounting (received_ms);

CREATE TABLE sim (
    card     BYTEA PRIMARY KEY,
    sequence BIGINT NOT NULL
);

CREATE TABLE stock (
    imsi       TEXT COLLATE "C" NOT NULL,
    is_simless BIGINT NOT NULL,
    vectors    BYTEA NOT NULL,
    network    TEXT COLLATE "C",
    secret     BYTEA,
    origin     BYTEA,
    expires    BIGINT NOT NULL,
    PRIMARY KEY (imsi, is_simless)
);

CREATE INDEX stock_by_age ON stock (expires);

CREATE TABLE exchange (
    imsi    TEXT COLLATE "C" PRIMARY KEY,
    paid_ms BIGINT NOT NULL
);

CREATE TABLE otp (
    subscriber    TEXT COLLATE "C" NOT NULL,
    seed          TEXT COLLATE "C" NOT NULL,
    lowest        BIGINT NOT NULL,
    held_until_ms BIGINT NOT NULL,
    PRIMARY KEY (subscriber, seed)
);

CREATE TABLE realm_key (
    purpose TEXT COLLATE "C" PRIMARY KEY,
    secret  BYTEA NOT NULL
);

CREATE TABLE lease (
    address        BYTEA PRIMARY KEY,
    length         BIGINT NOT NULL,
    pool           TEXT COLLATE "C" NOT NULL,
    subscriber     TEXT COLLATE "C" NOT NULL,
    session        TEXT COLLATE "C" NOT NULL,
    ends           BIGINT NOT NULL,
    client         TEXT COLLATE "C" NOT NULL,
    nas_address    BYTEA,
    nas_name       TEXT COLLATE "C" NOT NULL,
    device         TEXT COLLATE "C" NOT NULL,
    since_ms       BIGINT NOT NULL,
    account        TEXT COLLATE "C" NOT NULL,
    former_account TEXT COLLATE "C" NOT NULL,
    is_started     BIGINT NOT NULL,
    dhcp_client    TEXT COLLATE "C",
    dhcp_server    BIGINT
);

CREATE INDEX lease_by_age ON lease (pool, length, ends);

CREATE TABLE holder (
    subscriber TEXT COLLATE "C" NOT NULL,
    address    BYTEA NOT NULL,
    PRIMARY KEY (subscriber, address)
);

CREATE TABLE span (
    lowest  BYTEA PRIMARY KEY,
    highest BYTEA NOT NULL,
    pool    TEXT COLLATE "C" NOT NULL,
    length  BIGINT NOT NULL,
    reached BYTEA
);

CREATE TABLE anchor (
    subscriber     TEXT COLLATE "C" PRIMARY KEY,
    session        TEXT COLLATE "C" NOT NULL,
    agent_address  BIGINT NOT NULL,
    foreign_server TEXT COLLATE "C"
);
