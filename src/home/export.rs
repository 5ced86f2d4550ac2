//! Accounting records as `caliper accounting export` gives them.

use std::net::Ipv4Addr;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::diameter::{Key, Message, MessageBuilder, avp, command, kind};
use crate::dictionary::{Dictionary, Secrets};
use crate::mip::avps::address_in;
use crate::radius::codes::status;
use crate::radius::translate::carried_status;
use crate::session::{Place, radius_client_of};
use crate::store::StoredRecord;

/// The names of a record's fields, less `avps` and `evidence`.
pub(crate) fn fields() -> anyhow::Result<Vec<String>> {
    let request = MessageBuilder::request(command::ACCOUNTING, 0).into_bytes();
    let blank = StoredRecord { request, ..StoredRecord::default() };
    let blank = record(blank, Dictionary::builtin(), false)?;
    Ok(blank.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect())
}

pub(crate) fn record(
    record: StoredRecord,
    dictionary: &Dictionary,
    with_avps: bool,
) -> anyhow::Result<Value> {
    let request = Message::parse(record.request)?;
    let label = |key: Key<kind::Enumerated>| {
        let value = request.get(key)?;
        Some(dictionary.value_name(key.id(), value.into()).map_or(value.to_string(), str::to_owned))
    };
    let event_time =
        request.get(avp::EVENT_TIMESTAMP).and_then(|time| Timestamp::try_from(time).ok());
    let as_text = |bytes: &[u8]| {
        str::from_utf8(bytes).map_or_else(|_| format!("0x{}", hex::encode(bytes)), str::to_owned)
    };
    let nas_event = carried_status(request.avps()).map(|status| match status {
        status::ACCOUNTING_ON => "Accounting-On".to_owned(),
        status::ACCOUNTING_OFF => "Accounting-Off".to_owned(),
        other => other.to_string(),
    });
    let address =
        request.get(avp::FRAMED_IP_ADDRESS).and_then(|octets| <[u8; 4]>::try_from(octets).ok());
    let mut fields = json!({
        "id": record.id,
        "received": format!("{:.3}", Timestamp::from_millisecond(record.received_ms)?),
        "session_id": request.get(avp::SESSION_ID),
        "record_type": label(avp::ACCOUNTING_RECORD_TYPE),
        "record_number": request.get(avp::ACCOUNTING_RECORD_NUMBER),
        "reuses_number": record.reuses_number,
        "user_name": request.get(avp::USER_NAME),
        "subscriber": record.subscriber,
        "origin_host": request.get(avp::ORIGIN_HOST),
        "origin_realm": request.get(avp::ORIGIN_REALM),
        "via": record.via,
        "event_time": event_time.map(|time| time.to_string()),
        "session_time": request.get(avp::ACCT_SESSION_TIME),
        "input_octets": request.get(avp::ACCOUNTING_INPUT_OCTETS),
        "output_octets": request.get(avp::ACCOUNTING_OUTPUT_OCTETS),
        "termination_cause": label(avp::TERMINATION_CAUSE),
        "input_packets": request.get(avp::ACCOUNTING_INPUT_PACKETS),
        "output_packets": request.get(avp::ACCOUNTING_OUTPUT_PACKETS),
        "acct_session_id": request.get(avp::ACCT_SESSION_ID).map(as_text),
        "multi_session_id": request.get(avp::ACCT_MULTI_SESSION_ID),
        "nas_event": nas_event,
        "nas_address": Place::of(request.avps()).nas_address,
        "nas_identifier": request.get(avp::NAS_IDENTIFIER),
        "address": address.map(Ipv4Addr::from).or(address_in(request.avps(), avp::MIP_MOBILE_NODE_ADDRESS)),
        "called_station_id": request.get(avp::CALLED_STATION_ID),
        "calling_station_id": request.get(avp::CALLING_STATION_ID),
        "radius_client": radius_client_of(request.avps()),
    });
    if with_avps {
        fields["avps"] = dictionary.avps_to_json(request.avps(), Secrets::Hidden);
        fields["evidence"] =
            record.evidence.map(|bytes| data_encoding::BASE64.encode(&bytes)).into();
    }
    Ok(fields)
}
