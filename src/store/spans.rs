//! How far each run of a pool has been used, so that what lies beyond takes no room.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::Tables;
use super::value::values;

/// How many rows are looked at together.
const STRIDE: u32 = 256;

/// Addresses or prefixes of one length, with no gap. IPv4 is in its mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub lowest: u128,
    /// The last address of the last one.
    pub highest: u128,
    pub length: u8,
}

/// What a transaction knows of a span, which saves asking for each lease.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    span: Span,
    /// `None` at its end.
    next: Option<u128>,
    /// No row lies from `next` to before this.
    clear_until: u128,
    has_moved: bool,
}

pub(crate) fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn address_of(number: u128) -> IpAddr {
    Ipv6Addr::from_bits(number).to_canonical()
}

impl Span {
    fn step(&self) -> u128 {
        if address_of(self.lowest).is_ipv4() { 1 } else { 1 << (128 - self.length) }
    }

    pub fn count(&self) -> u128 {
        (self.highest - self.lowest) / self.step() + 1
    }

    pub fn contains(&self, prefix: IpNet) -> bool {
        prefix.prefix_len() == self.length
            && (self.lowest..=self.highest).contains(&number_of(prefix.addr()))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.lowest <= other.highest && other.lowest <= self.highest
    }

    /// What is left of it without each one that touches `gap`.
    pub fn around(self, gap: &Self) -> impl Iterator<Item = Self> {
        let within_one = self.step() - 1;
        let before = Self {
            highest: self.highest.min((gap.lowest & !within_one).saturating_sub(1)),
            ..self
        };
        let after =
            Self { lowest: self.lowest.max((gap.highest | within_one).saturating_add(1)), ..self };
        [before, after].into_iter().filter(|span| span.lowest <= span.highest)
    }

    fn after(&self, number: u128) -> Option<u128> {
        number.checked_add(self.step()).filter(|next| *next <= self.highest)
    }
}

impl Tables<'_> {
    /// The next of `span` that has no row. The caller must give it one.
    pub fn next_unused(&self, pool: &str, span: &Span, now: i64) -> anyhow::Result<Option<IpAddr>> {
        let known = self.cursors.borrow().iter().position(|cursor| cursor.span == *span);
        let known = known.map(|at| self.cursors.borrow_mut().swap_remove(at));
        let Some(mut cursor) =
            known.map_or_else(|| self.open_span(pool, span, now), |cursor| Ok(Some(cursor)))?
        else {
            return Ok(None);
        };
        // Rows lie ahead only where the configuration has changed.
        let mut stride = 1;
        while let Some(from) = cursor.next.filter(|next| *next >= cursor.clear_until) {
            let (mut count, mut obstacle) = (0, None);
            let sql = "SELECT address FROM lease WHERE address >= ?1 AND address <= ?2 ORDER BY address LIMIT ?3";
            self.for_each(
                sql,
                &values![address_of(from), address_of(span.highest), stride],
                |row| row.next().map(number_of),
                |used| {
                    match cursor.next == Some(used) {
                        true => (cursor.next, cursor.has_moved) = (span.after(used), true),
                        false => {
                            obstacle =
                                obstacle.or(Some(used).filter(|used| Some(*used) > cursor.next))
                        }
                    }
                    (count += 1, Ok(())).1
                },
            )?;
            cursor.clear_until = obstacle.or((count < stride).then_some(u128::MAX)).unwrap_or(0);
            stride = STRIDE;
        }
        let found = cursor.next;
        (cursor.next, cursor.has_moved) =
            (found.and_then(|found| span.after(found)), cursor.has_moved || found.is_some());
        self.cursors.borrow_mut().push(cursor);
        Ok(found.map(address_of))
    }

    /// `None` while leases of another length lie in it.
    fn open_span(&self, pool: &str, span: &Span, now: i64) -> anyhow::Result<Option<Cursor>> {
        let (lowest, highest, length) =
            (address_of(span.lowest), address_of(span.highest), u32::from(span.length));
        let all = values![lowest, highest, pool, length];
        let sql = "SELECT reached FROM span WHERE lowest = ?1 AND highest = ?2 AND pool = ?3 AND length = ?4";
        let known: Option<Option<IpAddr>> = self.find(sql, &all, |row| row.next())?;
        if known.is_none() {
            if lowest.is_ipv6() && !self.clear_other_lengths(span, now)? {
                return Ok(None);
            }
            self.forget_spans(lowest, highest)?;
            self.link.queue(
                "INSERT INTO span (lowest, highest, pool, length) VALUES (?1, ?2, ?3, ?4)",
                &all,
            )?;
            self.link.queue(
                "UPDATE lease SET pool = ?3 WHERE address >= ?1 AND address <= ?2 AND pool <> ?3",
                &all[..3],
            )?;
        }
        let next =
            known.flatten().map_or(Some(span.lowest), |reached| span.after(number_of(reached)));
        Ok(Some(Cursor { span: *span, next, clear_until: 0, has_moved: false }))
    }

    /// Removes the rows of other lengths that overlap it, unless one is live.
    fn clear_other_lengths(&self, span: &Span, now: i64) -> anyhow::Result<bool> {
        let starts =
            (0..span.length).map(|length| address_of(span.lowest & !(u128::MAX >> length)));
        let mut covering = self.leases_at(&starts.collect::<Vec<_>>())?;
        covering.retain(|lease| {
            lease.prefix.prefix_len() != span.length
                && lease.prefix.contains(&address_of(span.lowest))
        });
        let (lowest, highest, length) =
            (address_of(span.lowest), address_of(span.highest), u32::from(span.length));
        let all = values![lowest, highest, length, now];
        let sql = "SELECT ends FROM lease WHERE address >= ?1 AND address <= ?2 AND length <> ?3 AND ends > ?4 LIMIT 1";
        if covering.iter().any(|lease| lease.ends > now)
            || self.find(sql, &all, |row| row.next::<i64>())?.is_some()
        {
            return Ok(false);
        }
        for lease in covering {
            self.forget_lease(lease.prefix.addr())?;
        }
        self.link.queue(
            "DELETE FROM lease WHERE address >= ?1 AND address <= ?2 AND length <> ?3",
            &all[..3],
        )?;
        Ok(true)
    }

    pub(super) fn forget_spans(&self, lowest: IpAddr, highest: IpAddr) -> anyhow::Result<()> {
        let gone = Span { lowest: number_of(lowest), highest: number_of(highest), length: 0 };
        self.cursors.borrow_mut().retain(|cursor| !cursor.span.overlaps(&gone));
        self.link.queue(
            "DELETE FROM span WHERE highest >= ?1 AND lowest <= ?2",
            &values![lowest, highest],
        )
    }

    pub(super) fn write_cursors(&self) -> anyhow::Result<()> {
        self.cursors.borrow().iter().filter(|cursor| cursor.has_moved).try_for_each(
            |Cursor { span, next, .. }| {
                let reached = next.unwrap_or(span.highest + 1) - span.step();
                self.link.queue(
                    "UPDATE span SET reached = ?2 WHERE lowest = ?1",
                    &values![address_of(span.lowest), address_of(reached)],
                )
            },
        )
    }
}
