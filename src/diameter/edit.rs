//! Changes to the AVPs of an encoded message. The message's own framing must be sound;
//! within a group, whatever follows a badly framed member is left alone.

use std::ops::Range;

use super::{AvpId, AvpWriter, Avps, HEADER_LEN, Key, patch};

/// One level of the way to an AVP.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    pub id: AvpId,
    /// For an AVP that has to be made.
    pub mandatory: bool,
}

impl<K> From<Key<K>> for Step {
    fn from(key: Key<K>) -> Self {
        Self { id: key.id(), mandatory: key.is_mandatory() }
    }
}

pub(crate) enum Change<D> {
    Keep,
    Remove,
    Replace(D),
}

/// Whether the data of any AVP at `path` passes `test`.
#[inline]
pub(crate) fn any(avps: Avps<'_>, path: &[Step], test: &impl Fn(&[u8]) -> bool) -> bool {
    match path {
        [] => false,
        [leaf] => avps.with_id(leaf.id).any(|avp| test(avp.data())),
        [group, rest @ ..] => {
            avps.with_id(group.id).any(|avp| any(Avps::new(avp.data()), rest, test))
        }
    }
}

/// Shows `decide` the data of each AVP at `path`.
pub(crate) fn change<D: AsRef<[u8]>>(
    message: &mut Vec<u8>,
    path: &[Step],
    mut decide: impl FnMut(&[u8]) -> Change<D>,
) {
    if !any(Avps::of_message(message), path, &|_| true) {
        return;
    }
    let mut out = Vec::with_capacity(message.capacity());
    out.extend_from_slice(&message[..HEADER_LEN]);
    copy_changed(&message[HEADER_LEN..], path, &mut decide, &mut out);
    *message = out;
    patch::length(message);
}

pub(crate) fn remove(message: &mut Vec<u8>, path: &[Step]) {
    change(message, path, |_| Change::<&[u8]>::Remove);
}

/// Leaves exactly one AVP at `path`.
pub(crate) fn set(message: &mut Vec<u8>, path: &[Step], data: &[u8]) {
    let mut found = false;
    change(message, path, |_| {
        if std::mem::replace(&mut found, true) { Change::Remove } else { Change::Replace(data) }
    });
    if !found {
        add(message, path, data);
    }
}

/// Appends an AVP to the first group on `path`, making any group that is missing.
pub(crate) fn add(message: &mut Vec<u8>, path: &[Step], data: &[u8]) {
    if let [leaf] = path {
        AvpWriter::append(message, leaf.id, leaf.mandatory, data);
    } else {
        add_within(message, HEADER_LEN..message.len(), path, data);
    }
    patch::length(message);
}

/// Where one AVP lies.
struct Place {
    start: usize,
    data: Range<usize>,
}

impl Place {
    /// The first AVP with this id in `within`.
    #[inline]
    fn find(message: &[u8], within: Range<usize>, id: AvpId) -> Option<Self> {
        let avp = Avps::new(message.get(within)?).first(id)?;
        let Range { start, end } = avp.range_in(message);
        Some(Self { start, data: end - avp.data().len()..end })
    }

    /// A group whose length leaves out its last padding still has that padding behind it.
    fn padded_end(&self) -> usize {
        self.data.end.next_multiple_of(4)
    }

    fn set_end(&self, message: &mut [u8], end: usize) {
        let length = (end - self.start).min(0xff_ffff) as u32;
        message[self.start + 5..self.start + 8].copy_from_slice(&length.to_be_bytes()[1..]);
    }
}

/// One pass, since moving the rest for each of many AVPs would take quadratic time.
fn copy_changed<D: AsRef<[u8]>>(
    avps: &[u8],
    path: &[Step],
    decide: &mut impl FnMut(&[u8]) -> Change<D>,
    out: &mut Vec<u8>,
) {
    let Some((step, rest)) = path.split_first() else { return };
    let mut copied = 0;
    while let Some(place) = Place::find(avps, copied..avps.len(), step.id) {
        out.extend_from_slice(&avps[copied..place.data.start]);
        copied = place.padded_end().min(avps.len());
        let (start, data) = (out.len() - (place.data.start - place.start), &avps[place.data]);
        match rest.is_empty().then(|| decide(data)) {
            None => copy_changed(data, rest, decide, out),
            Some(Change::Keep) => out.extend_from_slice(data),
            Some(Change::Replace(data)) => out.extend_from_slice(data.as_ref()),
            Some(Change::Remove) => {
                out.truncate(start);
                continue;
            }
        }
        AvpWriter::finish_avp(out, start);
    }
    out.extend_from_slice(&avps[copied..]);
}

fn add_within(message: &mut Vec<u8>, within: Range<usize>, path: &[Step], data: &[u8]) -> usize {
    if let [group, rest @ ..] = path
        && !rest.is_empty()
        && let Some(place) = Place::find(message, within.clone(), group.id)
    {
        let end = add_within(message, place.data.start..place.padded_end(), rest, data);
        place.set_end(message, end);
        return within.end + end - place.padded_end();
    }
    let mut before = std::mem::take(message);
    let after = if within.end == before.len() { Vec::new() } else { before.split_off(within.end) };
    let mut out = AvpWriter::from_bytes(before);
    write_nested(&mut out, path, data);
    *message = out.into_bytes();
    let end = message.len();
    message.extend(after);
    end
}

fn write_nested(out: &mut AvpWriter, path: &[Step], data: &[u8]) {
    match path {
        [] => out,
        [leaf] => out.put_data(leaf.id, leaf.mandatory, data),
        [group, rest @ ..] => out
            .group(Key::new(group.id.code, group.id.vendor, group.mandatory), |out| {
                write_nested(out, rest, data)
            }),
    };
}
