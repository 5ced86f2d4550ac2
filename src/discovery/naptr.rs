//! Which NAPTR records lead to a server for an application: RFC 6408 section 5.

use hickory_resolver::proto::rr::RData;
use hickory_resolver::proto::rr::rdata::NAPTR;

use crate::diameter::application::RELAY;

const TLS_OVER_TCP: &str = "diameter.tls.tcp";

/// What a record's replacement is the name of, by its flags.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    Srv(String),
    Host(String),
    Naptr(String),
}

struct Offer<'a> {
    record: &'a NAPTR,
    /// `None` in the older form, "aaa".
    application: Option<u32>,
    has_tls: bool,
}

impl<'a> Offer<'a> {
    /// Section 3. `None` for the records of other services.
    fn of(record: &'a RData) -> Option<Self> {
        let RData::NAPTR(record) = record else { return None };
        let services = str::from_utf8(&record.services).ok()?.to_ascii_lowercase();
        let mut tags = services.split(':');
        let application = match tags.next()? {
            "aaa" => None,
            service => Some(service.strip_prefix("aaa+ap")?.parse().ok()?),
        };
        let has_tls = !services.contains(':') || tags.any(|tag| tag == TLS_OVER_TCP);
        record.regexp.is_empty().then_some(Self { record, application, has_tls })
    }

    fn rank(&self) -> (u16, u16) {
        (self.record.order, self.record.preference)
    }

    fn step(&self) -> Option<Step> {
        let name = self.record.replacement.to_ascii();
        match &self.record.flags.to_ascii_lowercase()[..] {
            b"s" => Some(Step::Srv(name)),
            b"a" => Some(Step::Host(name)),
            b"" => Some(Step::Naptr(name)),
            _ => None,
        }
    }
}

/// The steps to take, best first, with equals together. `None` if no record is for Diameter,
/// which leaves SRV to be tried; an error where the RFC abandons the discovery.
pub(super) fn choose(
    records: &[RData],
    application: u32,
) -> Result<Option<Vec<Vec<Step>>>, String> {
    let mut offers: Vec<_> = records.iter().filter_map(Offer::of).collect();
    if offers.is_empty() {
        return Ok(None);
    }
    if offers.iter().any(|offer| offer.application.is_some()) {
        offers.retain(|offer| offer.application.is_some_and(|id| id == application || id == RELAY));
    }
    if offers.is_empty() {
        return Err("its NAPTR records do not offer this application".to_owned());
    }
    offers.retain(|offer| offer.has_tls);
    if offers.is_empty() {
        return Err(format!("its NAPTR records do not offer {TLS_OVER_TCP}"));
    }
    offers.sort_by_key(Offer::rank);
    let equals = offers.chunk_by(|a, b| a.rank() == b.rank());
    Ok(Some(equals.map(|equals| equals.iter().filter_map(Offer::step).collect()).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record is "order flags service", and is replaced by a name made of its position.
    fn chosen(records: &[&str]) -> String {
        let record = |(position, text): (usize, &&str)| {
            let [order, flags, service] = text.split(' ').collect::<Vec<_>>()[..] else { panic!() };
            let name = format!("r{position}").parse().unwrap();
            RData::NAPTR(NAPTR::new(
                order.parse().unwrap(),
                0,
                flags.as_bytes().into(),
                service.as_bytes().into(),
                [].into(),
                name,
            ))
        };
        format!("{:?}", choose(&records.iter().enumerate().map(record).collect::<Vec<_>>(), 1))
            .replace('"', "")
    }

    #[test]
    fn follows_the_steps_of_the_rfc() {
        for (records, expected) in [
            (&["1 s SIP+D2T"][..], "Ok(None)"),
            (
                &["1 s aaa:diameter.tls.tcp", "2 A AAA+AP1:diameter.sctp:diameter.tls.tcp"],
                "Ok(Some([[Host(r1)]]))",
            ),
            (
                &["2 s aaa+ap1", "1  aaa+ap4294967295", "2 a aaa+ap1"],
                "Ok(Some([[Naptr(r1)], [Srv(r0), Host(r2)]]))",
            ),
            (&["1 s aaa:diameter.tcp", "2 s aaa"], "Ok(Some([[Srv(r1)]]))"),
            (&["1 s aaa+ap4", "2 s aaa"], "Err(its NAPTR records do not offer this application)"),
            (
                &["1 s aaa+ap1:diameter.tcp", "2 s aaa"],
                "Err(its NAPTR records do not offer diameter.tls.tcp)",
            ),
        ] {
            assert_eq!(chosen(records), expected, "{records:?}");
        }
    }
}
