//! Accounting records, kept as they came.

use rusqlite::params;

use super::Tables;

pub(crate) struct NewRecord<'a> {
    pub received_ms: i64,
    pub session_id: &'a str,
    pub record_number: u32,
    /// With the two fields above, what makes a record the same as another.
    pub variant: &'a [u8],
    pub via: Option<&'a str>,
    pub request: &'a [u8],
}

pub(crate) struct StoredRecord {
    /// Rises with each record, and is never reused.
    pub id: i64,
    pub received_ms: i64,
    pub via: Option<String>,
    pub request: Vec<u8>,
    /// Whether an earlier record of the session has the same number.
    pub reuses_number: bool,
}

impl Tables<'_> {
    /// Returns false if the record is there already.
    pub fn add_record(&self, record: &NewRecord<'_>) -> anyhow::Result<bool> {
        let NewRecord { received_ms, session_id, record_number, variant, via, request } = record;
        let added = self.execute(
            "INSERT INTO accounting (received_ms, session_id, record_number, variant, via, request)
             VALUES (?, ?, ?, ?, ?, ?)
             ON CONFLICT (session_id, record_number, variant) DO NOTHING",
            params![received_ms, session_id, record_number, variant, via, request],
        )?;
        Ok(added > 0)
    }

    /// In the order of arrival.
    pub fn for_each_record(
        &self,
        visit: impl FnMut(StoredRecord) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.for_each(
            "SELECT id, received_ms, via, request, EXISTS (
                 SELECT 1 FROM accounting AS earlier
                 WHERE earlier.session_id = record.session_id
                   AND earlier.record_number = record.record_number AND earlier.id < record.id)
             FROM accounting AS record ORDER BY id",
            |row| {
                Ok(StoredRecord {
                    id: row.get(0)?,
                    received_ms: row.get(1)?,
                    via: row.get(2)?,
                    request: row.get(3)?,
                    reuses_number: row.get(4)?,
                })
            },
            visit,
        )
    }
}
