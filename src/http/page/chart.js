import { byId, el, show, svg } from './dom.js';

const SPAN_MS = 120_000;
const MARGIN = { top: 8, right: 2, bottom: 20, left: 50 };

/** The least round number that is no smaller. Its half is round too. */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** A line is not drawn through seconds that have no value. */
function runsOf(points, field) {
  const runs = [[]];
  for (const point of points) {
    if (point[field] === null) runs.push([]);
    else runs.at(-1).push(point);
  }
  return runs.filter((run) => run.length > 0);
}

/** Lines over the last two minutes. The legend has the latest values, or those under the pointer. */
export class Chart {
  points = [];
  pointer = undefined;

  /** Each of `series` is `{ field, label, tone }`. The axis goes up to `least` or more. */
  constructor(id, series, format, least) {
    Object.assign(this, { id, series, format, least });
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
    const top = ceiling(
      Math.max(this.least, ...points.flatMap((point) => series.map(({ field }) => point[field]))),
    );
    const x = ({ at }) => Math.round(right - ((end - at) / SPAN_MS) * (right - left));
    const y = (value) => (floor - (value / top) * (floor - MARGIN.top)).toFixed(1);

    const grid = [0, top / 2, top].flatMap((value) => [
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
