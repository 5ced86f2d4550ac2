// The trace view: a filter, and a ladder of what the node then streams.

import { ask } from './api.js';
import { Ladder, parse } from './ladder.js';

const KEPT = 1000;

const form = document.getElementById('trace-search');
const state = document.getElementById('trace-state');
const stop = document.getElementById('trace-stop');
const ladder = new Ladder(document.getElementById('ladder'), KEPT);
let running;

function say(text, isProblem) {
  if (state.textContent !== text) state.textContent = text;
  state.className = isProblem ? 'problem' : 'muted';
}

async function follow(filter, signal) {
  const response = await ask('trace', { body: { filter }, signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let [unread, count, dropped] = ['', 0, 0];
  for (;;) {
    const { value, done } = await reader.read();
    if (done) throw new Error('the node has ended the trace');
    const lines = (unread + value).split('\n');
    unread = lines.pop();
    const all = lines.map(parse);
    const messages = all.filter((line) => line.protocol);
    dropped = all.findLast((line) => !line.protocol)?.dropped ?? dropped;
    count += messages.length;
    ladder.add(messages);
    const notes = [count > KEPT && `the last ${KEPT} are shown`, dropped > 0 && `the node has left out ${dropped}`];
    say(count ? `${[`Messages: ${count}`, ...notes.filter(Boolean)].join('; ')}. Times are UTC.` : 'Waiting for messages.');
  }
}

async function start() {
  running?.abort();
  const mine = (running = new AbortController());
  const given = [...new FormData(form)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value);
  const filter = Object.fromEntries(given.map(([name, value]) => [name, name === 'avp' ? [value] : value]));
  ladder.clear();
  stop.disabled = false;
  try {
    await follow(filter, mine.signal);
  } catch (error) {
    if (running !== mine) return;
    say(mine.signal.aborted ? 'Stopped.' : `No trace: ${error.message}`, !mine.signal.aborted);
    if (document.activeElement === stop) stop.previousElementSibling.focus();
    stop.disabled = true;
  }
}

export function traceUser(name) {
  form.reset();
  form.elements.user.value = name;
  start();
}

form.addEventListener('submit', (event) => {
  event.preventDefault();
  start();
});
stop.addEventListener('click', () => running.abort());
