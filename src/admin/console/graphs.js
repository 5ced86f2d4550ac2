// Graphs of the last two minutes, from the differences between readings of /api/traffic.

import { element } from './ladder.js';

const SECONDS = 120;
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [600, 200, 48, 10, 24];
const CLASSES = [
  ['success', 'good', (code) => code >= 1000 && code < 3000],
  ['undelivered (3xxx)', 'warn', (code) => code >= 3000 && code < 4000],
  ['refused (4xxx, 5xxx)', 'bad', (code) => code >= 4000],
  ['other', 'muted', (code) => code < 1000],
];
const QUANTILES = [
  ['median', 'accent', 0.5],
  ['99th percentile', 'warn', 0.99],
];

const short = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const sum = (rows) => rows.reduce((total, row) => total + row.count, 0);
let last;
let samples = [];

function shape(tag, attributes, ...children) {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 2, 4, 6, 8, 10].find((step) => step * unit >= value);
}

function draw(figure, series, field) {
  const top = roundUp(Math.max(...samples.flatMap((sample) => sample[field]), 0) || 1);
  const span = [20, 60].find((span) => last.seconds - (samples[0] ?? last).seconds < span) ?? SECONDS;
  const x = (age) => WIDTH - 4 - (age / span) * (WIDTH - 4 - LEFT);
  const y = (value) => HEIGHT - BOTTOM - (value / top) * (HEIGHT - BOTTOM - TOP);
  const svg = shape('svg', { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, 'aria-hidden': true });
  for (const value of [0, top / 2, top]) {
    svg.append(shape('path', { class: 'grid', d: `M${LEFT} ${y(value)}H${WIDTH}` }));
    svg.append(shape('text', { x: LEFT - 8, y: y(value) + 4, 'text-anchor': 'end' }, short.format(value)));
  }
  for (const [age, anchor] of [[span, 'start'], [span / 2, 'middle'], [0, 'end']]) {
    svg.append(shape('text', { x: x(age), y: HEIGHT - 4, 'text-anchor': anchor }, age ? `${age} s ago` : 'now'));
  }
  const legend = series.map(([name, colour], at) => {
    const values = samples.map((sample) => sample[field][at]);
    // A second with no value breaks the line, and a lone one is a dot.
    const step = (value, index) =>
      value === null ? '' : `${(values[index - 1] ?? null) === null ? 'M' : 'L'}${x(last.seconds - samples[index].seconds)} ${y(value)}h0`;
    if (at === 0 || values.some(Boolean)) svg.append(shape('path', { class: `line ${colour}`, d: values.map(step).join('') }));
    const latest = values.at(-1) ?? null;
    return element('span', null, element('i', colour), name, element('b', null, latest === null ? '–' : short.format(latest)));
  });
  figure.replaceChildren(figure.firstChild, svg, element('div', 'legend', ...legend));
}

function sampleBetween(before, now) {
  const answers = (traffic, holds) => sum(traffic.results.filter(({ code }) => holds(code)));
  const rates = CLASSES.map(([, , holds]) => (answers(now, holds) - answers(before, holds)) / (now.seconds - before.seconds));
  const earlier = new Map(before.latency.map((bucket) => [bucket.below_ms, bucket.count]));
  const fresh = now.latency.map((bucket) => ({ ...bucket, count: bucket.count - (earlier.get(bucket.below_ms) ?? 0) }));
  const quantile = ([, , share]) => {
    let left = sum(fresh) * share;
    return left ? fresh.find(({ count }) => (left -= count) <= 0).below_ms : null;
  };
  return { seconds: now.seconds, rates, latency: QUANTILES.map(quantile) };
}

export function record(traffic) {
  const hasRestarted = last && (traffic.seconds < last.seconds || sum(traffic.latency) < sum(last.latency));
  if (hasRestarted) samples = [];
  else if (last && traffic.seconds - last.seconds < 0.5) return;
  else if (last) samples.push(sampleBetween(last, traffic));
  last = traffic;
  samples = samples.filter((sample) => sample.seconds > traffic.seconds - SECONDS);
  draw(document.getElementById('rate-graph'), CLASSES, 'rates');
  draw(document.getElementById('latency-graph'), QUANTILES, 'latency');
}
