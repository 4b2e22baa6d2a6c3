import { byId, el, show, svg } from './dom.js';

const SPAN_MS = 120_000;
const MARGIN = { top: 8, right: 2, bottom: 20, left: 50 };

/**
 * Returns an axis from 0 to a round number that covers `largest`. `share` gives a value's height, from 0 to
 * 1.
 */
export function linearAxis(largest) {
  const power = 10 ** Math.floor(Math.log10(Math.max(largest, 10)));
  const top = power * ([1, 2, 4, 6, 8].find((step) => step * power >= largest) ?? 10);
  return { ticks: [0, top / 2, top], share: (value) => value / top };
}

/** Returns a logarithmic axis that starts at 0.1 ms, so that one slow second does not flatten the others. */
export function timeAxis(largest) {
  const min = 0.0001;
  const steps = Math.ceil(Math.log10(Math.max(largest / min, 100)));
  return {
    ticks: Array.from({ length: steps + 1 }, (_, step) => min * 10 ** step),
    share: (value) => Math.log10(Math.max(value / min, 1)) / steps,
  };
}

/** Splits the points into runs, so that no line is drawn through seconds that have no value. */
function runsOf(points, field) {
  const runs = [[]];
  for (const point of points) {
    if (point[field] === null) runs.push([]);
    else runs.at(-1).push(point);
  }
  return runs.filter((run) => run.length > 0);
}

/**
 * A line chart of the last two minutes. The legend shows the latest values, or the values under the pointer.
 */
export class Chart {
  points = [];
  pointer = undefined;

  /** Each of `series` is `{ field, label, tone }`. */
  constructor(id, series, format, axisFor) {
    Object.assign(this, { id, series, format, axisFor });
    const box = byId(id);
    const point = (x) => {
      this.pointer = x;
      this.draw();
    };
    box.addEventListener('pointermove', ({ clientX }) => point(clientX - box.getBoundingClientRect().left));
    box.addEventListener('pointerleave', () => point(undefined));
    new ResizeObserver(() => this.draw()).observe(box);
  }

  draw(points = this.points) {
    this.points = points;
    const { id, series, format, pointer } = this;
    const { clientWidth: width, clientHeight: height } = byId(id);
    const [left, right, floor] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
    const end = points.at(-1)?.at ?? 0;
    const axis = this.axisFor(
      Math.max(0, ...points.flatMap((point) => series.map(({ field }) => point[field]))),
    );
    const x = ({ at }) => Math.round(right - ((end - at) / SPAN_MS) * (right - left));
    const y = (value) => (floor - axis.share(value) * (floor - MARGIN.top)).toFixed(1);

    const grid = axis.ticks.flatMap((value) => [
      svg('line', { x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg('text', { x: left - 8, y: y(value), dy: 4, 'text-anchor': 'end' }, format(value)),
    ]);
    const times = [
      ['2 min ago', left, 'start'],
      ['1 min', (left + right) / 2, 'middle'],
      ['now', right, 'end'],
    ].map(([label, at, anchor]) => svg('text', { x: at, y: height - 3, 'text-anchor': anchor }, label));
    const lines = series
      .filter(({ field }, i) => i === 0 || points.some((point) => point[field] > 0))
      .flatMap(({ field, tone }) =>
        runsOf(points, field).flatMap((run) => {
          const path = `M${run.map((point) => `${x(point)} ${y(point[field])}`).join('L')}h0`;
          return [
            svg('path', { class: `area ${tone}`, d: `${path}V${floor}H${x(run[0])}z` }),
            svg('path', { class: `stroke ${tone}`, d: path }),
          ];
        }),
      );

    const pointed = pointer === undefined ? undefined : points.find((point) => x(point) >= pointer);
    const cursor = pointed
      ? [svg('line', { class: 'cursor', x1: x(pointed), x2: x(pointed), y1: 0, y2: floor })]
      : [];
    const shown = pointed ?? points.at(-1);
    const legend = series.map(({ field, label, tone }) =>
      el(`span.dot.${tone}`, el('span.muted', `${label} `), format(shown?.[field] ?? null)),
    );
    const label = `${series.map((line) => line.label).join(' and ')} in the last two minutes`;
    show(
      id,
      el('div.legend', legend),
      svg('svg', { width, height, role: 'img', 'aria-label': label }, grid, times, lines, cursor),
    );
  }
}
