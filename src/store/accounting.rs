//! Accounting records, kept as they came.

use super::Tables;
use super::value::{Row, Value, values};

pub(crate) struct NewRecord<'a> {
    pub received_ms: i64,
    pub session_id: &'a str,
    pub record_number: u32,
    /// With the two fields above, what makes a record the same as another.
    pub variant: &'a [u8],
    /// The same as schema 1 had it. A record that was stored with this is not stored again.
    pub first_variant: &'a [u8],
    pub via: Option<&'a str>,
    /// A digest of the sender. The column is called `part`.
    pub sender_digest: &'a [u8],
    /// The sender, if the subscriber of its session is to be looked up.
    pub sender: Option<&'a str>,
    pub request: &'a [u8],
    pub evidence: Option<&'a [u8]>,
}

#[derive(Default)]
pub(crate) struct StoredRecord {
    /// Rises with each record, and is never reused.
    pub id: i64,
    pub received_ms: i64,
    pub via: Option<String>,
    pub subscriber: Option<String>,
    pub request: Vec<u8>,
    pub evidence: Option<Vec<u8>>,
    /// Whether an earlier record of the session has the same number.
    pub reuses_number: bool,
}

/// Times of receipt, in Unix milliseconds.
pub(crate) type Period = std::ops::Range<i64>;

/// A record that schema 1 has stored takes its variant of that time, and so conflicts with itself.
macro_rules! insert {
    ($subscriber:literal) => {
        concat!(
            "INSERT INTO accounting (received_ms, session_id, record_number, variant, via, part, request, evidence, subscriber)
             VALUES (?1, ?2, ?3, COALESCE((SELECT variant FROM accounting
                 WHERE session_id = ?2 AND record_number = ?3 AND variant = ?10), ?4), ?5, ?6, ?7, ?9, ",
            $subscriber,
            ") ON CONFLICT (session_id, record_number, variant) DO NOTHING"
        )
    };
}

const INSERT: &str = insert!("?8");
/// A record may come long after its session is forgotten.
const INSERT_WITH_SUBSCRIBER: &str = insert!(
    "COALESCE((SELECT subscriber FROM session WHERE id = ?2 AND sender = ?8),
        (SELECT subscriber FROM accounting WHERE session_id = ?2 AND part = ?6 AND subscriber IS NOT NULL LIMIT 1))"
);

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, received_ms, via, subscriber, request, evidence, EXISTS (
                 SELECT 1 FROM accounting AS earlier
                 WHERE earlier.session_id = record.session_id
                   AND earlier.record_number = record.record_number AND earlier.id < record.id)
             FROM accounting AS record ",
            $rest
        )
    };
}

impl NewRecord<'_> {
    fn values(&self) -> [Value<'_>; 10] {
        values![
            self.received_ms,
            self.session_id,
            self.record_number,
            self.variant,
            self.via,
            self.sender_digest,
            self.request,
            self.sender,
            self.evidence,
            self.first_variant,
        ]
    }
}

impl StoredRecord {
    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        Ok(Self {
            id: row.next()?,
            received_ms: row.next()?,
            via: row.next()?,
            subscriber: row.next()?,
            request: row.next()?,
            evidence: row.next()?,
            reuses_number: row.next()?,
        })
    }
}

impl Tables<'_> {
    /// Unless it is there already.
    pub fn add_record(&self, record: &NewRecord<'_>) -> anyhow::Result<()> {
        self.link.queue(self.statement_for(record)?, &record.values())
    }

    /// The same, at the cost of a round trip. Returns whether it is new.
    pub fn add_record_now(&self, record: &NewRecord<'_>) -> anyhow::Result<bool> {
        Ok(self.link.execute(self.statement_for(record)?, &record.values())? > 0)
    }

    fn statement_for(&self, record: &NewRecord<'_>) -> anyhow::Result<&'static str> {
        record
            .sender
            .map_or(Ok(INSERT), |_| self.write_new_sessions().map(|()| INSERT_WITH_SUBSCRIBER))
    }

    /// In the order of arrival.
    pub fn for_each_record(
        &self,
        period: &Period,
        visit: impl FnMut(StoredRecord) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let sql = select!("WHERE received_ms >= ?1 AND received_ms < ?2 ORDER BY received_ms, id");
        self.for_each(sql, &values![period.start, period.end], StoredRecord::read, visit)
    }

    pub fn count_records(&self, period: &Period) -> anyhow::Result<i64> {
        let sql = "SELECT COUNT(*) FROM accounting WHERE received_ms >= ?1 AND received_ms < ?2";
        Ok(self.find(sql, &values![period.start, period.end], |row| row.next())?.unwrap_or(0))
    }

    /// Visits the id, the time of receipt and the ACR of each record, in the order of arrival.
    pub fn for_each_request(
        &self,
        period: &Period,
        mut visit: impl FnMut(i64, i64, Vec<u8>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let sql = "SELECT id, received_ms, request FROM accounting
            WHERE received_ms >= ?1 AND received_ms < ?2 ORDER BY received_ms, id";
        self.link.query(sql, &values![period.start, period.end], &mut |row| {
            visit(row.next()?, row.next()?, row.next()?)
        })
    }
}
