// A ladder diagram of traced messages. What comes from the wire only ever becomes text nodes.

const MAX_LANES = 12;
// Controls, line separators, and the marks that reorder text.
const UNSAFE = /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu;

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  const escape = (found) => `\\u{${found.codePointAt(0).toString(16)}}`;
  const given = children.filter((child) => child !== undefined && child !== null);
  made.append(...given.map((child) => (child instanceof Node ? child : String(child).replace(UNSAFE, escape))));
  return made;
}

// JSON.parse would round a 64-bit counter.
export function parse(json) {
  const isRounded = (value) => Number.isInteger(value) && !Number.isSafeInteger(value);
  return JSON.parse(json, (_, value, context) => (isRounded(value) ? (context?.source ?? value) : value));
}

function avpTree(avps) {
  const item = (avp) => {
    const name = avp.name ?? `${avp.vendor ? `${avp.vendor}:` : ''}${avp.code}`;
    const note = avp.label ?? (avp.invalid ? 'does not fit its type' : null);
    const facts = Object.entries(avp.decoded ?? {}).map(([what, text]) => element('li', 'muted', `${what}: ${text}`));
    return element(
      'li',
      null,
      element('span', 'name', name, avp.tag && `:${avp.tag}`),
      avp.avps ? avpTree(avp.avps) : element('span', avp.hidden ? 'muted' : null, avp.value),
      note && element('span', avp.invalid ? 'bad' : 'muted', ` ${note}`),
      facts.length ? element('ul', null, ...facts) : null,
    );
  };
  const list = element('ul');
  avps.forEach((avp) => list.append(item(avp)));
  return list;
}

function detail(message) {
  const hex = (number) => `0x${number.toString(16).padStart(8, '0')}`;
  const header =
    message.protocol === 'radius'
      ? [`RADIUS code ${message.code}`, `identifier ${message.identifier}`]
      : [
          `command ${message.code}`,
          `application ${message.application}`,
          `hop-by-hop ${hex(message.hop_by_hop)}`,
          `end-to-end ${hex(message.end_to_end)}`,
          ...['proxiable', 'error', 'retransmitted'].filter((flag) => message[flag]),
        ];
  const facts = [message.time, message.frame && `frame ${message.frame}`, ...header].filter(Boolean);
  return element('div', 'detail', element('p', 'muted', facts.join(' · ')), avpTree(message.avps));
}

function remarks(message) {
  const all = [
    message.request && message.user,
    message.result,
    message.reason,
    message.latency_ms !== undefined && `${message.latency_ms} ms`,
    message.repeat && 'again',
    message.malformed && `malformed: ${message.malformed}`,
  ];
  return all.filter(Boolean).join(' · ');
}

export class Ladder {
  // Only the last `capacity` messages are kept.
  constructor(root, capacity) {
    this.root = root;
    this.capacity = capacity;
    this.clear();
    root.addEventListener('keydown', (event) => {
      const rung = event.target.closest('summary')?.parentNode;
      const next = { ArrowDown: rung?.nextSibling, ArrowUp: rung?.previousSibling }[event.key];
      if (!next) return;
      next.firstChild.focus();
      event.preventDefault();
    });
  }

  clear() {
    this.lanes = new Map();
    this.leftmost = 0;
    this.heading = element('div', 'parties');
    this.rungs = element('div');
    this.root.className = '';
    this.root.replaceChildren(element('div', 'ladder', this.heading, this.rungs));
  }

  // One that asks, when it first appears, goes to the left of the others.
  laneOf(name, asks) {
    const party = this.lanes.has(name) || this.lanes.size < MAX_LANES ? name : 'others';
    if (!this.lanes.has(party)) {
      this.lanes.set(party, asks ? --this.leftmost : this.leftmost + this.lanes.size);
      this.heading[asks ? 'prepend' : 'append'](element('span', null, party));
      this.root.style.setProperty('--leftmost', this.leftmost);
      this.root.style.setProperty('--lanes', this.lanes.size);
      this.root.className = 'card drawn';
    }
    return this.lanes.get(party);
  }

  add(messages) {
    messages.slice(-this.capacity).forEach((message) => this.rungs.append(this.rung(message)));
    for (let extra = this.rungs.childElementCount - this.capacity; extra > 0; extra--) this.rungs.firstChild.remove();
  }

  rung(message) {
    const [from, to] = [this.laneOf(message.from, message.request), this.laneOf(message.to, !message.request)];
    const kinds = [from > to ? 'leftward' : 'rightward', message.request ? 'request' : 'answer', message.failure && 'bad'];
    const mark = message.protection && element('small', null, message.protection);
    const arrow = element('span', `arrow ${kinds.filter(Boolean).join(' ')}`, element('b', null, message.command, mark));
    arrow.style.setProperty('--from', Math.min(from, to));
    arrow.style.setProperty('--span', Math.abs(to - from) || 0.4);
    const [, clock, fraction = ''] = message.time?.match(/T([\d:]+)\.?(\d*)/) ?? [];
    const summary = element(
      'summary',
      null,
      element('time', 'muted', clock && `${clock}.${fraction.padEnd(3, '0').slice(0, 3)}`),
      element('span', 'lanes', element('span', 'unseen', `${message.from} to ${message.to}`), arrow),
      element('span', message.failure ? 'remarks bad' : 'remarks', remarks(message)),
    );
    const rung = element('details', null, summary);
    rung.addEventListener('toggle', () => rung.append(detail(message)), { once: true });
    return rung;
  }
}
