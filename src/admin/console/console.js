// The views, and the polling that keeps the open one current.

import { Refused, get, useToken } from './api.js';
import { record } from './graphs.js';
import { element } from './ladder.js';
import { traceUser } from './trace.js';

const MAX_ROWS = 1000;
const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString('en');
const date = (time) => time?.replace('T', ' ').replace(/(\.\d+)?Z/, ' UTC');
const badge = (text, colour) => element('span', `badge ${colour}`, text);

// Left alone if nothing has changed, so that a selection or the focus in it stays.
function fill(id, ...children) {
  const [old, made] = [byId(id), byId(id).cloneNode()];
  made.append(...children);
  if (!old.isEqualNode(made)) old.replaceChildren(...children);
}

// `columns` gives each heading its cell. A number is set to the right.
function table(id, rows, whenEmpty, columns) {
  if (!rows.length) return fill(id, element('p', 'muted', whenEmpty));
  const cells = rows.slice(0, MAX_ROWS).map((row) => Object.values(columns).map((cell) => cell(row)));
  const kind = (at) => (typeof cells[0][at] === 'number' ? 'number' : null);
  const cell = (value, at) => element('td', kind(at), typeof value === 'number' ? number(value) : value);
  const head = element('tr', null, ...Object.keys(columns).map((heading, at) => element('th', kind(at), heading)));
  const body = cells.map((row) => element('tr', null, ...row.map(cell)));
  const more = rows.length > MAX_ROWS ? [element('p', 'muted', `The first ${MAX_ROWS} of ${number(rows.length)}.`)] : [];
  fill(id, element('div', 'card wide', element('table', null, element('thead', null, head), element('tbody', null, ...body))), ...more);
}

// For what only some nodes have.
async function listing(id, path, whenEmpty, columns) {
  try {
    table(id, await get(path), whenEmpty, columns);
  } catch (error) {
    if (error.status !== 422) throw error;
    table(id, [], `None: ${error.message}.`);
  }
}

function uptime(seconds) {
  const [size, unit] = [[86_400, 'd'], [3600, 'h'], [60, 'min']].find(([size]) => seconds >= 2 * size) ?? [1, 's'];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function overview(status, traffic) {
  const figures = {
    Realm: status.realm,
    'Peers open': `${status.peers_open} of ${status.peers}`,
    'Diameter requests': number(status.requests),
    Pending: number(status.pending),
    'Up for': uptime(status.uptime_seconds),
    Version: status.version,
  };
  const figure = ([name, value]) => element('div', 'card', element('dt', 'muted', name), element('dd', null, value));
  fill('figures', ...Object.entries(figures).map(figure));
  const total = traffic.results.reduce((sum, { count }) => sum + count, 0);
  table('results', traffic.results.toSorted((a, b) => b.count - a.count), 'No answers yet.', {
    Code: ({ code }) => (code ? badge(code, code < 3000 ? 'good' : code < 4000 ? 'warn' : 'bad') : ''),
    Result: ({ code, name }) => (code ? name : 'experimental or other'),
    Answers: ({ count }) => count,
    '%': ({ count }) => Math.round((1000 * count) / total) / 10,
  });
}

async function peers({ radius }) {
  const colour = ({ state, enabled }) => (state === 'open' ? 'good' : !enabled ? 'muted' : state === 'closed' ? 'bad' : 'warn');
  const all = (await get('peers')).toSorted((a, b) => (a.state === 'open') - (b.state === 'open'));
  table('peer-list', all, 'No peers.', {
    Peer: (peer) => peer.identity,
    State: (peer) => badge(peer.enabled ? peer.state : 'disabled', colour(peer)),
    Link: (peer) => peer.address && `${peer.transport}://${peer.address}`,
    Member: (peer) => peer.member,
    'Requests in': (peer) => peer.traffic.requests_in,
    'Requests out': (peer) => peer.traffic.requests_out,
    Pending: (peer) => peer.pending,
    'Last error': (peer) => element('span', 'prose', peer.last_error),
  });
  table('client-list', radius.clients, 'None.', {
    Client: (client) => client.name,
    Packets: (client) => Object.values(client.packets).reduce((sum, count) => sum + count, 0),
    Retransmitted: (client) => client.duplicates,
    Dropped: (client) => client.dropped,
  });
  table('server-list', radius.servers, 'None.', {
    Pool: (server) => server.pool,
    Server: (server) => server.address,
    State: (server) => (server.alive ? badge('alive', 'good') : badge('dead', 'bad')),
    Requests: (server) => server.requests,
    Replies: (server) => server.replies,
    'Last error': (server) => element('span', 'prose', server.last_error),
  });
}

async function routes({ members }) {
  const target = ({ identity, priority, weight }) =>
    priority === 1 && weight === 1 ? identity : `${identity} (priority ${priority}, weight ${weight})`;
  table('route-list', await get('routes'), 'No routes.', {
    Realm: (route) => route.realm,
    Applications: (route) => route.applications.join(', ') || 'all',
    Action: (route) => route.action,
    To: (route) => element('span', 'prose', [...route.peers.map(target), ...route.redirects_to].join(', ')),
    Rules: (route) => route.rules,
  });
  table('member-list', members, 'No members.', {
    Member: (member) => member.name,
    Requests: (member) => member.requests,
    Refused: (member) => member.refused,
  });
}

function traceLink(name) {
  const link = Object.assign(element('a', null, name), { href: '#trace', title: 'Trace this subscriber' });
  link.addEventListener('click', () => traceUser(name));
  return link;
}

// It reads the whole table, so it is asked for and not polled.
let sessionsAreDue = true;

async function sessions() {
  const fullness = ({ leased, size }) => Object.assign(element('meter'), { max: size, value: leased, low: 0.8 * size, high: 0.95 * size, optimum: 0 });
  table('pool-list', await get('pools'), 'No pools.', {
    Pool: (usage) => usage.pool,
    Kind: (usage) => usage.kind,
    Leased: (usage) => usage.leased,
    Of: (usage) => (usage.size === null ? 'DHCP' : number(usage.size)),
    Use: (usage) => usage.size && fullness(usage),
  });
  if (!sessionsAreDue) return;
  sessionsAreDue = false;
  const name = byId('session-search').elements.subscriber.value.trim();
  await listing('session-list', `sessions?subscriber=${encodeURIComponent(name)}`, 'No sessions.', {
    Subscriber: (session) => traceLink(session.subscriber),
    From: (session) => session.origin_host,
    Address: (session) => session.address,
    Started: (session) => date(session.started),
    Expires: (session) => date(session.expires),
    Session: (session) => element('span', 'prose', session.session_id),
  });
}

function associations() {
  return listing('association-list', 'cms/associations', 'None is in force.', {
    Realm: (one) => one.realm,
    Host: (one) => one.host,
    Direction: (one) => one.direction,
    Suite: (one) => badge(one.suite, one.suite === 'modern' ? 'good' : 'warn'),
    Expires: (one) => date(one.expires),
    'Certificate expires': (one) => date(one.certificate_expires),
    Requests: (one) => one.requests,
  });
}

const views = new Map(Object.entries({ overview, peers, routes, sessions, associations, trace() {} }));
const openView = () => (views.has(location.hash.slice(1)) ? location.hash.slice(1) : 'overview');

function show(open) {
  for (const name of views.keys()) {
    byId(`${name}-view`).hidden = name !== open;
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === open ? 'page' : null;
  }
}

function complain(text) {
  if (byId('problem').textContent !== text) byId('problem').textContent = text;
  byId('problem').hidden = !text;
}

async function refresh() {
  try {
    const [status, traffic] = await Promise.all([get('status'), get('traffic')]);
    byId('sign-in').hidden = true;
    show(openView());
    fill('identity', status.identity);
    document.title = `${status.identity} · Caliper`;
    fill('health', status.ready ? badge('ready', 'good') : badge(`not ready: ${status.not_ready_because}`, 'bad'));
    record(traffic);
    await views.get(openView())(status, traffic);
    complain('');
  } catch (error) {
    if (error.status === 401) return askForToken();
    fill('health', badge('unknown', 'muted'));
    complain(error instanceof Refused ? `The node says: ${error.message}.` : 'The node does not answer. What is shown may be old.');
  }
}

function askForToken() {
  show(null);
  fill('health');
  complain(sessionStorage.getItem('token') ? 'The node does not take that token.' : '');
  byId('sign-in').hidden = false;
  byId('sign-in').elements.token.focus();
}

function onSubmit(id, act) {
  byId(id).addEventListener('submit', (event) => {
    event.preventDefault();
    act(event.target);
    sessionsAreDue = true;
    refresh();
  });
}

function applyTheme(theme) {
  byId('theme').value = document.documentElement.style.colorScheme = theme;
  localStorage.setItem('theme', theme);
}

onSubmit('session-search', () => {});
onSubmit('sign-in', (form) => {
  useToken(form.elements.token.value.trim());
  form.reset();
});
byId('theme').addEventListener('change', (event) => applyTheme(event.target.value));
addEventListener('hashchange', () => {
  sessionsAreDue = true;
  if (byId('sign-in').hidden) show(openView());
  refresh();
});
applyTheme(localStorage.getItem('theme') ?? '');
for (;;) {
  if (byId('sign-in').hidden) await refresh();
  await new Promise((done) => setTimeout(done, 1000));
}
